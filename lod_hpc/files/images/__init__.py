"""PNG and TIFF images, and folders of them."""
