# The drivers and their glue, which every backend's library links.
add_library(attnpack_drivers OBJECT
  approximation.cc
  attention_options.cc
  node.cc
  registry.cc
  operators/flash_attn.cc
  operators/group_softmax.cc
)
