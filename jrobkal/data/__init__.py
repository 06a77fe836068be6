"""Users' data on its way in and out. This layer alone knows pandas, polars and Arrow."""
