"""The names and words from which questions are made."""

NAMES = ("Amara", "Bruno", "Chen", "Dalia", "Emil", "Farah", "Goran", "Hana", "Ivan", "Jun", "Kofi", "Lena", "Mateo")
CITIES = ("Lisbon", "Nairobi", "Osaka", "Toronto", "Lima", "Oslo", "Hanoi", "Dublin", "Cairo", "Perth", "Madrid")
GOODS = ("pencils", "stamps", "marbles", "apples", "candles", "buttons", "tickets", "shells", "postcards")
WORDS = (
    *("anchor", "banana", "basket", "blanket", "bridge", "cabbage", "candle", "carrot", "cellar", "copper", "desert"),
    *("engine", "feather", "garden", "hammer", "harbor", "island", "kettle", "ladder", "lantern", "letter", "marble"),
    *("meadow", "mirror", "needle", "orange", "parrot", "pepper", "pillow", "rabbit", "ribbon", "saddle", "settle"),
    *("silver", "summer", "temple", "tunnel", "velvet", "window", "winter"),
)
