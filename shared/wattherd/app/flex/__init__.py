"""What an area can offer the grid."""
