"""The command line, one file a command. Each imports numpy only when it runs."""
