#pragma once

#include <filesystem>
#include <string>

namespace chordd {

/// Whether the path, or the nearest folder above it that exists, is on a file system that other hosts may
/// have mounted too.
bool is_on_network_file_system(std::filesystem::path path);
/// Fit for a file's name.
std::string host_name();

/// Where a host keeps its state, if the usual directory is shared with other hosts. Two hosts must share
/// neither an identity nor a database, so each gets a folder of its own. A peer that is already in the
/// directory itself stays there, with the first host that claims it.
std::filesystem::path directory_for_host(const std::filesystem::path& shared, const std::string& host);
/// False if another host has claimed it before.
bool claim_for_host(const std::filesystem::path& directory, const std::string& host);

}  // namespace chordd
