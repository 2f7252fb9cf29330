#pragma once

#include "proto/backup.pb.h"
#include "services/store/store_client.hpp"

namespace chordd {

/// Any peer's way to the store as a whole. It asks one owner after another, a page at a time, in the order of
/// ring IDs. Each timeout is for one page.
class StoreWalk {
 public:
  struct Query {
    /// Empty at first, and then that of the page before.
    std::string cursor;
    /// All keys and jobs with their values, rather than the keys alone that have the prefix.
    bool everything = false;
    std::string prefix;
    chord::Consistency consistency = chord::Consistency::Usual;
    /// In place of keys: an entry for each queue in use.
    bool queues = false;
    /// Only the ranges that this peer owns.
    bool own = false;
  };

  struct Page {
    chord::backup::Entries entries;
    /// Empty after the last.
    std::string cursor;
  };

  StoreWalk(Overlay& overlay, StoreClient& store) : overlay_(overlay), env_(overlay.env), store_(store) {}

  /// Of each queue it gives the jobs that were there when the walk reached it, so that it ends under any
  /// load.
  void page(const Query& query, Duration timeout, const Callback<Page>& done);
  /// The range in which the cursor lies, with what one page of it holds, and the next cursor.
  void status(const std::string& cursor, Duration timeout,
              const Callback<std::pair<chord::StoreRange, std::string>>& done);
  /// Returns once the ranges that waited only for this host and others that are forgotten have new sets.
  void forget(const std::string& name, Duration timeout, Callback<void> done);

 private:
  struct Forgetting;

  /// An owner of release 0.1 gives no `page_end`.
  void ask(wire::Page page, chord::Consistency consistency, Duration timeout, Callback<wire::Records> done);
  std::optional<std::string> next_own_key(const std::string& from) const;
  void forget_next(const std::shared_ptr<Forgetting>& forgetting);
  void on_forgotten(const std::shared_ptr<Forgetting>& forgetting, const wire::PageEnd& end);
  /// Describes the arc of such an owner, from the cursor on.
  void pass_first_release(const std::string& from, Duration timeout, Callback<chord::StoreRange> done);

  Overlay& overlay_;
  Environment& env_;
  StoreClient& store_;
};

}  // namespace chordd
