"""The analyses that have a command and a part in the report. Each gives a `Finding`."""
