"""From the bytes of a delimited file to cells, numbers and dates, however it was saved."""
