#pragma once

#include <chrono>
#include <string>
#include <vector>

#include "chord/result.hpp"

// The calls of the local API that are about a network's members. This is all of the layer that others may
// use.
namespace chordd::admin {

struct Daemon {
  /// Empty for the usual one.
  std::string socket;
  std::chrono::milliseconds timeout{};
};

struct Member {
  std::string name;
  /// Empty for an invitation.
  std::string fingerprint;
  /// online, offline, revoked or invited.
  std::string state;
  std::chrono::milliseconds expires_in{};
  /// Empty for a full member.
  std::vector<std::string> rights;
};

struct Listing {
  std::string network;
  bool enforced = false;
  /// By name.
  std::vector<Member> members;
};

struct Revoked {
  std::vector<std::string> fingerprints;
  std::size_t invitations = 0;
  bool enforced = false;
};

chord::Result<Listing> list(const Daemon& daemon);
chord::Result<Listing> init(const Daemon& daemon);
chord::Result<void> enforce(const Daemon& daemon, bool force);
chord::Result<std::string> invite(const Daemon& daemon, const std::string& name,
                                  const std::vector<std::string>& rights, std::chrono::milliseconds expires);
chord::Result<Revoked> revoke(const Daemon& daemon, const std::string& name);

}  // namespace chordd::admin
