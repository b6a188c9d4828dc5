"""From labelled recordings to a procedure that holds on them."""
