"""Tables as people keep them: in text files, workbooks and data frames."""
