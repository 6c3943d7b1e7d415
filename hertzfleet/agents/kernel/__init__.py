"""The compiled best response of a battery or vehicle."""
