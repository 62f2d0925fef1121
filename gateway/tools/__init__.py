"""The command line, and all that works on files or helps to commission a site."""
