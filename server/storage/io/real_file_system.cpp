#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstdio>
#include <filesystem>

#include "server/storage/io/file_system.hpp"

namespace fairlane::storage {
namespace {

using Synced = std::function<void(std::chrono::nanoseconds)>;

// Only the broker's user may read stored messages.
constexpr mode_t file_mode = 0600;
constexpr mode_t directory_mode = 0700;

// Makes a system call, repeats it after EINTR, and throws on any other failure.
template <class Call>
auto checked(std::string_view action, const std::string& path, Call call) {
  for (;;) {
    const auto result = call();
    if (result >= 0) return result;
    if (errno != EINTR) throw Error::from_errno(errno, action, path);
  }
}

class RealFile final : public File {
 public:
  RealFile(std::string path, int flags, const Synced& synced)
      : path_(std::move(path)),
        descriptor_(
            checked("open", path_, [&] { return ::open(path_.c_str(), flags | O_CLOEXEC, file_mode); })),
        synced_(synced) {}
  RealFile(const RealFile&) = delete;
  RealFile& operator=(const RealFile&) = delete;
  ~RealFile() override { close(descriptor_); }

  int descriptor() const { return descriptor_; }

  std::uint64_t size() override {
    struct stat status {};
    checked("examine", path_, [&] { return fstat(descriptor_, &status); });
    return status.st_size;
  }

  std::size_t read(std::uint64_t offset, std::span<char> into) override {
    std::size_t done = 0;
    for (ssize_t count = 1; count > 0 && done < into.size(); done += count) {
      count = checked("read", path_, [&] {
        return pread(descriptor_, into.data() + done, into.size() - done, static_cast<off_t>(offset + done));
      });
    }
    return done;
  }

  void write(std::uint64_t offset, std::string_view bytes) override {
    for (std::size_t done = 0; done < bytes.size();) {
      done += checked("write", path_, [&] {
        return pwrite(descriptor_, bytes.data() + done, bytes.size() - done,
                      static_cast<off_t>(offset + done));
      });
    }
  }

  void truncate(std::uint64_t size) override {
    checked("truncate", path_, [&] { return ftruncate(descriptor_, static_cast<off_t>(size)); });
  }

  void sync() override { timed(fdatasync); }
  void sync_entries() { timed(fsync); }

  // This call does not wait for the writes, so it cannot consume an error that the next sync has to report.
  void start_sync(std::uint64_t offset, std::uint64_t length) override {
    sync_file_range(descriptor_, static_cast<off_t>(offset), static_cast<off_t>(length),
                    SYNC_FILE_RANGE_WRITE);
  }

 private:
  // Not even EINTR is retried: a second sync can succeed without the data of the first.
  void timed(int (*call)(int)) {
    const auto start = std::chrono::steady_clock::now();
    if (call(descriptor_) != 0) throw Error::from_errno(errno, "sync", path_);
    if (synced_) synced_(std::chrono::steady_clock::now() - start);
  }

  const std::string path_;
  const int descriptor_;
  const Synced& synced_;
};

class RealFileSystem final : public FileSystem {
 public:
  explicit RealFileSystem(Synced synced) : synced_(std::move(synced)) {}

  std::unique_ptr<File> open(const std::string& path, Mode mode) override {
    const int flags = mode == Mode::read    ? O_RDONLY
                      : mode == Mode::write ? O_RDWR
                                            : O_RDWR | O_CREAT | O_TRUNC;
    return std::make_unique<RealFile>(path, flags, synced_);
  }

  std::vector<std::string> list(const std::string& directory) override {
    std::vector<std::string> names;
    std::error_code error;
    for (std::filesystem::directory_iterator next(directory, error), end; !error && next != end;
         next.increment(error)) {
      names.push_back(next->path().filename());
    }
    if (error) throw Error::from_errno(error.value(), "list", directory);
    std::sort(names.begin(), names.end());
    return names;
  }

  bool is_directory(const std::string& path) override {
    struct stat status {};
    if (stat(path.c_str(), &status) == 0) return S_ISDIR(status.st_mode);
    if (errno == ENOENT || errno == ENOTDIR) return false;
    throw Error::from_errno(errno, "examine", path);
  }

  void make_directory(const std::string& path) override {
    checked("create the directory", path, [&] { return mkdir(path.c_str(), directory_mode); });
  }

  void rename(const std::string& from, const std::string& to) override {
    checked("rename a file to", to, [&] { return std::rename(from.c_str(), to.c_str()); });
  }

  void remove(const std::string& path) override {
    if (std::remove(path.c_str()) != 0 && errno != ENOENT) throw Error::from_errno(errno, "remove", path);
  }

  void sync_directory(const std::string& path) override {
    RealFile(path, O_RDONLY | O_DIRECTORY, synced_).sync_entries();
  }

  Space space(const std::string& directory) override {
    struct statvfs status {};
    checked("measure the free space of", directory, [&] { return statvfs(directory.c_str(), &status); });
    // A tmpfs without a limit reports no blocks at all.
    if (status.f_blocks == 0) return {UINT64_MAX, UINT64_MAX};
    return {status.f_blocks * status.f_frsize, status.f_bavail * status.f_frsize};
  }

  void hold_space(const std::string& path, std::uint64_t bytes) override {
    const RealFile file(path, O_WRONLY | O_CREAT, synced_);
    if (fallocate(file.descriptor(), FALLOC_FL_KEEP_SIZE, 0, static_cast<off_t>(bytes)) != 0 &&
        errno != EOPNOTSUPP)
      throw Error::from_errno(errno, "reserve space in", path);
  }

  std::shared_ptr<void> lock_directory(const std::string& path) override {
    auto held = std::make_shared<RealFile>(path, O_RDONLY | O_DIRECTORY, synced_);
    if (flock(held->descriptor(), LOCK_EX | LOCK_NB) == 0) return held;
    if (errno == EWOULDBLOCK) return nullptr;
    throw Error::from_errno(errno, "lock", path);
  }

  // This is a record lock, because that is what an NFS server enforces between its clients. An OFD lock
  // belongs to the open file, so closing another descriptor of the same file does not release it.
  std::shared_ptr<void> lock_file(const std::string& path, Mode mode) override {
    auto held = std::make_shared<RealFile>(path, mode == Mode::read ? O_RDONLY : O_RDWR | O_CREAT, synced_);
    struct flock whole_file {};
    whole_file.l_type = mode == Mode::read ? F_RDLCK : F_WRLCK;
    if (fcntl(held->descriptor(), F_OFD_SETLK, &whole_file) == 0) return held;
    if (errno == EAGAIN || errno == EACCES) return nullptr;
    throw Error::from_errno(errno, "lock", path);
  }

 private:
  const Synced synced_;
};

}  // namespace

std::unique_ptr<FileSystem> real_file_system(Synced synced) {
  return std::make_unique<RealFileSystem>(std::move(synced));
}

}  // namespace fairlane::storage
