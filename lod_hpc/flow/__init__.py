"""Wells, a flux that balances in every fine cell, and the error bound that follows from it."""
