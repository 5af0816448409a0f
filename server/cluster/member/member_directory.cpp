#include "server/cluster/member/member_directory.hpp"

#include <sys/stat.h>

#include <algorithm>
#include <fstream>

#include <fmt/core.h>
#include <xxhash.h>

#include "server/cluster/base/random.hpp"
#include "server/logging/log.hpp"

namespace fairlane::cluster {
namespace {

using storage::Error;
using storage::FileSystem;

constexpr std::string_view member_file_magic = "fairlane-cluster ";
constexpr std::uint32_t member_file_format = 1;
constexpr std::string_view incoming_prefix = ".incoming-";
constexpr std::string_view arrived_prefix = ".arrived-";

std::string first_line_for(std::string_view body) {
  return fmt::format("{}{} {:016x}\n", member_file_magic, member_file_format,
                     XXH3_64bits(body.data(), body.size()));
}

// False if there is no such file.
bool read_member_file(FileSystem& files, const std::string& path, google::protobuf::Message& contents) {
  std::string text;
  try {
    const auto file = files.open(path, FileSystem::Mode::read);
    text.resize(file->size());
    text.resize(file->read(0, text));
  } catch (const Error& error) {
    if (error.kind() == Error::Kind::not_found) return false;
    throw;
  }
  const std::string body = text.substr(text.find('\n') + 1);
  if (text.starts_with(member_file_magic) &&
      !text.starts_with(fmt::format("{}{} ", member_file_magic, member_file_format))) {
    throw Error(Error::Kind::unknown_version,
                fmt::format("{} has a format version other than {}, the only one that this fairlaned reads",
                            printable(path), member_file_format));
  }
  if (text != first_line_for(body) + body || !contents.ParseFromString(body))
    throw Error::damage(path, 0, "its checksum is wrong");
  return true;
}

std::string identity_path(const std::string& directory) { return directory + "/cluster/identity"; }

}  // namespace

MemberDirectory::MemberDirectory(const config::Settings& settings)
    : directory_(settings.data_dir), files_(storage::real_file_system()) {
  const bool exists = read_member_file(*files_, identity_path(directory_), identity_);
  const std::string& name = settings.broker_name;
  if (exists && (name.empty() || name == identity_.name())) return;
  if (!identity_.cluster().empty()) {
    throw Error(Error::Kind::failed,
                fmt::format("the data directory {} is that of broker {}, but broker_name is {}",
                            printable(directory_), quote(identity_.name()), quote(name)));
  }
  if (!files_->is_directory(directory_ + "/cluster")) files_->make_directory(directory_ + "/cluster");
  files_->sync_directory(directory_);
  change_identity([&](v1::Identity& identity) {
    identity.set_name(name.empty() ? fmt::format("broker-{:06x}", random_number() >> 40) : name);
    identity.set_volume(fmt::format("{:016x}", random_number()));
    identity.set_token(access::new_token());
    identity.set_newcomer(true);
  });
}

void MemberDirectory::check_single(const config::Settings& settings) {
  const auto files = storage::real_file_system();
  v1::Identity identity;
  if (!files->is_directory(settings.data_dir + "/cluster") ||
      !read_member_file(*files, identity_path(settings.data_dir), identity) || identity.cluster().empty())
    return;
  throw Error(
      Error::Kind::failed,
      fmt::format(
          "the data directory {} is that of broker {} in a cluster: give --etcd, or remove its folder "
          "\"cluster\" to serve its queues alone",
          printable(settings.data_dir), quote(identity.name())));
}

v1::Identity MemberDirectory::identity() const {
  const std::lock_guard lock(mutex_);
  return identity_;
}

void MemberDirectory::change_identity(const std::function<void(v1::Identity&)>& edit) {
  const std::lock_guard lock(mutex_);
  v1::Identity changed = identity_;
  edit(changed);
  write("identity", changed);
  identity_ = std::move(changed);
}

// Two processes cannot hold the lock of one directory under one running kernel.
std::string MemberDirectory::place() const {
  std::string boot;
  std::getline(std::ifstream("/proc/sys/kernel/random/boot_id"), boot);
  struct stat status {};
  if (boot.empty() || stat(directory_.c_str(), &status) != 0) return fmt::format("{:016x}", random_number());
  return fmt::format("{} {} {}", boot, status.st_dev, status.st_ino);
}

MapRef MemberDirectory::saved_map() const {
  try {
    v1::SavedMap saved;
    read_member_file(*files_, directory_ + "/cluster/map", saved);
    auto map = std::make_shared<Map>();
    const auto takes = [&](const auto& record) { return map->apply(record.first, record.second); };
    if (std::all_of(saved.records().begin(), saved.records().end(), takes) &&
        map->head.cluster() == identity().cluster())
      return map;
  } catch (const Error& error) {
    log::warn("storage_note", fmt::format("{}; it is made anew from etcd", error.what()));
  }
  return std::make_shared<Map>();
}

void MemberDirectory::save(const Map& map) const { write("map", map.save()); }

void MemberDirectory::write(const std::string& name, const google::protobuf::Message& contents) const {
  const std::string path = fmt::format("{}/cluster/{}", directory_, name);
  const std::string body = contents.SerializeAsString();
  const auto file = files_->open(path + ".tmp", FileSystem::Mode::create_or_empty);
  file->write(0, first_line_for(body) + body);
  file->sync();
  files_->rename(path + ".tmp", path);
  files_->sync_directory(directory_ + "/cluster");
}

std::string MemberDirectory::incoming(const std::string& partition) const {
  return fmt::format("{}/{}{}", queues_path(), incoming_prefix, partition);
}

std::string MemberDirectory::arrived(const std::string& partition, std::uint64_t move) const {
  return fmt::format("{}/{}{}-{}", queues_path(), arrived_prefix, move, partition);
}

bool MemberDirectory::is_in_transit(std::string_view folder) {
  return folder.starts_with(incoming_prefix) || folder.starts_with(arrived_prefix);
}

void MemberDirectory::remove_folder(const std::string& path) const {
  for (const std::string& name : files_->list(path)) files_->remove(fmt::format("{}/{}", path, name));
  files_->remove(path);
}

std::string MemberDirectory::set_aside(const std::string& partition) const {
  const std::string parent = directory_ + "/aside";
  if (!files_->is_directory(parent)) files_->make_directory(parent);
  files_->sync_directory(directory_);
  std::string path;
  for (int number = 1; path.empty() || files_->is_directory(path); ++number)
    path = fmt::format("{}/{}.{}", parent, partition, number);
  files_->rename(folder_of(partition), path);
  files_->sync_directory(parent);
  files_->sync_directory(queues_path());
  return path;
}

}  // namespace fairlane::cluster
