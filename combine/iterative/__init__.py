"""Methods that ask each subset to infer again, under what the others have found."""
