"""Which Parquet files a DataFrame reads, where that is all that it does, so that the workers can open them."""
