"""The solver of Pilario and Muñoz, as a back end of the MHE."""
