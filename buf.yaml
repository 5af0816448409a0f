version: v2
modules:
  - path: proto
lint:
  use:
    - STANDARD
  # The published contract has short service names, and its calls share PublishRequest and Queue.
  except:
    - RPC_REQUEST_RESPONSE_UNIQUE
    - RPC_REQUEST_STANDARD_NAME
    - RPC_RESPONSE_STANDARD_NAME
    - SERVICE_SUFFIX
