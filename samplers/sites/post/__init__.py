"""The files of an exchange: what each is, where it lies, and how a round is sent and collected."""
