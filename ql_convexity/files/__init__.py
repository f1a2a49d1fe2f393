"""Tables in text files and workbooks, and the readers of prices and fixings."""
