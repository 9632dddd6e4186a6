"""Direct multiple shooting with CasADi and IPOPT, one control per row of the matrix."""
