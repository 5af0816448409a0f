fairlane_folder_uses(common server/access server/config server/logging server/model server/runtime
  server/runtime/budget server/runtime/encoding server/runtime/ingress server/runtime/operations)

fairlane_library(fairlane_service
  SOURCES admin/backlog.cpp admin/cluster.cpp admin/describe.cpp admin/listings.cpp admin/page_tokens.cpp
          admin/queues.cpp catalog/declared_entries.cpp catalog/declared_queues.cpp
          catalog/local_catalog.cpp catalog/queue_configs.cpp catalog/rules.cpp consume/consume_stream.cpp
          consume/merger.cpp consume/pull.cpp consume/waiting_pulls.cpp consume/window.cpp context.cpp
          partition/local_host.cpp partition/local_publisher.cpp partition/local_pull.cpp
          partition/local_subscription.cpp publish/internal_stream.cpp
          publish/publish.cpp publish/publish_stream.cpp publish/split.cpp
          rights.cpp routing.cpp service.cpp
  LINKS fairlane_policy fairlane_runtime ZLIB::ZLIB)
