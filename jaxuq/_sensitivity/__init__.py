"""Local and global sensitivity."""
