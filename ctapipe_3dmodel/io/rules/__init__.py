"""The rules that the event loop and the table-wise tool share."""
