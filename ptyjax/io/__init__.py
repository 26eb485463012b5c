"""Reading scans and writing results. Packages for file formats load when a file needs them."""
