"""One quantity on several meshes."""
