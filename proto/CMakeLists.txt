file(GLOB protos CONFIGURE_DEPENDS *.proto)
set(out ${PROJECT_BINARY_DIR}/generated)
file(MAKE_DIRECTORY ${out})

set(sources)
foreach(proto ${protos})
  get_filename_component(stem ${proto} NAME_WE)
  add_custom_command(
    OUTPUT ${out}/proto/${stem}.pb.cc ${out}/proto/${stem}.pb.h
    COMMAND protobuf::protoc --cpp_out=${out} -I ${PROJECT_SOURCE_DIR} ${proto}
    DEPENDS ${proto} VERBATIM)
  list(APPEND sources ${out}/proto/${stem}.pb.cc)
endforeach()

add_library(chord_proto STATIC ${sources})
target_include_directories(chord_proto SYSTEM PUBLIC ${out})
target_link_libraries(chord_proto PUBLIC protobuf::libprotobuf-lite)
