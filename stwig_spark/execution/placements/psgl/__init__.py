"""PSgL (Shao et al., SIGMOD 2014): partial matches travel to the vertex that expands them."""
