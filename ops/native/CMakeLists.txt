# The drivers and their glue, which every backend's library links.
file(GLOB drivers CONFIGURE_DEPENDS *.cc drivers/*.cc)
add_library(attnpack_drivers OBJECT ${drivers})
