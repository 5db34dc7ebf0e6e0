"""What the columns of an unknown file seem to be, for `hugetab init`."""
