"""Stock that meets recorded sales, which need not lie on the grid."""
