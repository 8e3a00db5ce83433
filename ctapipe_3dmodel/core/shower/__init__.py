"""From fitted parameters to showers and expected images."""
