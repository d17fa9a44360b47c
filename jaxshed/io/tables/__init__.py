"""Tables from delimited text, workbooks and pandas."""
