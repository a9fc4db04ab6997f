"""A flux that balances in every fine cell, and the bound on the error that follows from it."""
