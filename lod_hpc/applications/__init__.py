"""What is written on a space and its solutions alone, as a user could write it."""
