"""Which communities there are and who persists: at one set of parameters, or over a grid."""
