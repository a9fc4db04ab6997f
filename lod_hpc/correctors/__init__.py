"""The method on one element and on one patch. No MPI."""
