"""Tables in files: from bytes to text, to rows, to columns of numbers and labels."""
