"""Study files, the report and the command line."""
