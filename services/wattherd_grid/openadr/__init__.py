"""An OpenADR 2.0b client (VEN) for the simple HTTP pull model."""
