from hertzfleet.cli import main

main()
