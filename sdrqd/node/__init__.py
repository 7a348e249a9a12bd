"""From IQ to energy, and from a radio's clock to the slot grid."""
