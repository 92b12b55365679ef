"""The command line. A command imports numpy only when it runs."""
