"""One file for each format. Each fills in an `ImageFile`; two can also write one."""
