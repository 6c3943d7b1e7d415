"""What each study shows: one module for each, with `answer(run)` and `charts(run)`."""
