# Leaves out one site at a time: a manifest's column `site` or, without one, the amplifier.
name: by_site
