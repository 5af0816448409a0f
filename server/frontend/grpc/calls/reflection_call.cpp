// The standard reflection service. gRPC's own implementation knows nothing of identities, and takes a thread
// for each open call. The two versions have the same messages.
#include <set>

#include <google/protobuf/descriptor.pb.h>
#include <grpc/reflection/v1/reflection.pb.h>
#include <grpc/reflection/v1alpha/reflection.pb.h>

#include "server/frontend/grpc/calls/call.hpp"
#include "server/wire/protobuf.hpp"

namespace fairlane::frontend {
namespace {

using google::protobuf::FileDescriptor;

void add_with_imports(const FileDescriptor& file, std::set<const FileDescriptor*>& added, auto& out) {
  if (!added.insert(&file).second) return;
  google::protobuf::FileDescriptorProto description;
  file.CopyTo(&description);
  out.add_file_descriptor_proto(description.SerializeAsString());
  for (int i = 0; i < file.dependency_count(); ++i) add_with_imports(*file.dependency(i), added, out);
}

template <class Request, class Response>
void reflect(const Request& request, Response& response) {
  const auto& pool = *google::protobuf::DescriptorPool::generated_pool();
  if (request.has_list_services()) {
    std::string_view last;
    for (const Method& method : methods()) {
      if (std::exchange(last, method.service()) != method.service() &&
          method.callers != Method::Callers::members)
        response.mutable_list_services_response()->add_service()->set_name(std::string(last));
    }
    return;
  }
  // None of the types has extensions.
  if (pool.FindMessageTypeByName(request.all_extension_numbers_of_type()) != nullptr)
    return response.mutable_all_extension_numbers_response()->set_base_type_name(
        request.all_extension_numbers_of_type());
  const FileDescriptor* file = request.has_file_by_filename()
                                   ? pool.FindFileByName(request.file_by_filename())
                                   : pool.FindFileContainingSymbol(request.file_containing_symbol());
  std::set<const FileDescriptor*> added;
  if (file != nullptr) return add_with_imports(*file, added, *response.mutable_file_descriptor_response());
  constexpr int not_found = 5;
  response.mutable_error_response()->set_error_code(not_found);
  response.mutable_error_response()->set_error_message("there is no such file, symbol or extension");
}

template <class Request, class Response>
class ReflectionCall final : public Call {
 public:
  using Call::Call;

 private:
  void handle(const Rope& bytes, const Frame::Owner&) override {
    constexpr std::size_t max_bytes = 4096;
    if (bytes.size() > max_bytes)
      return end(lock(),
                 Refusal{Reason::request_too_large, "the ServerReflectionRequest is larger than 4 KiB"});
    Response response;
    Request& request = *response.mutable_original_request();
    if (auto refusal = wire::parse(Joined().of(bytes), request)) return end(lock(), std::move(refusal));
    response.set_valid_host(request.host());
    reflect(request, response);
    const Lock held = lock();
    response_.emplace(response.SerializeAsString());
  }

  void handle_end_of_requests() override { end(lock(), std::nullopt); }
  bool wants_request() const override { return !response_; }
  bool answers_due() const override { return false; }
  std::optional<Frame> take_response() override { return std::exchange(response_, std::nullopt); }

  std::optional<Frame> response_;
};

}  // namespace

std::vector<Method> reflection_methods() {
  namespace stable = grpc::reflection::v1;
  namespace alpha = grpc::reflection::v1alpha;
  return {{"/grpc.reflection.v1.ServerReflection/ServerReflectionInfo",
           make_call<ReflectionCall<stable::ServerReflectionRequest, stable::ServerReflectionResponse>>},
          {"/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo",
           make_call<ReflectionCall<alpha::ServerReflectionRequest, alpha::ServerReflectionResponse>>}};
}

}  // namespace fairlane::frontend
