# Asks Node where a package is, because npm may have hoisted it out of our own node_modules.
function(find_npm_package variable name)
  execute_process(
    COMMAND node -p "path.dirname(require.resolve('${name}/package.json'))"
    WORKING_DIRECTORY ${PROJECT_SOURCE_DIR}
    OUTPUT_VARIABLE folder
    OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)
  file(TO_CMAKE_PATH "${folder}" folder)
  set(${variable} "${folder}" PARENT_SCOPE)
endfunction()

find_npm_package(addon_api node-addon-api)
find_npm_package(api_headers node-api-headers)

add_library(attnpack_node MODULE addon.cc cuda.cc memory.cc options.cc platform.cc tensor.cc)
set_target_properties(attnpack_node PROPERTIES PREFIX "" SUFFIX ".node")
target_include_directories(attnpack_node SYSTEM PRIVATE ${addon_api} ${api_headers}/include)
# A worker that is being terminated cannot take exceptions, which would otherwise abort the process.
target_compile_definitions(attnpack_node PRIVATE NAPI_VERSION=8 NODE_ADDON_API_CPP_EXCEPTIONS_ALL NAPI_CPP_EXCEPTIONS
                                                 NODE_API_SWALLOW_UNTHROWABLE_EXCEPTIONS)
target_link_libraries(attnpack_node PRIVATE ${CMAKE_DL_LIBS})

if(WIN32)
  set(node_lib ${CMAKE_CURRENT_BINARY_DIR}/node.lib)
  execute_process(COMMAND ${CMAKE_AR} /def:${api_headers}/def/node_api.def /out:${node_lib}
                          ${CMAKE_STATIC_LINKER_FLAGS} COMMAND_ERROR_IS_FATAL ANY)
  target_link_libraries(attnpack_node PRIVATE ${node_lib})
elseif(APPLE)
  target_link_options(attnpack_node PRIVATE -undefined dynamic_lookup)
endif()
