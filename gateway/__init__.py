"""The daemon and its tools. The public surface is the command line, the site file and the tags."""
