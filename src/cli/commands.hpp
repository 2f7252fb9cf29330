#pragma once

#include "cli/arguments.hpp"

// Each command prints its result or its errors, and returns the exit status.
namespace chordd::cli {

int run_keygen(const Arguments& arguments);
int run_trust(chord::Node& node, const Arguments& arguments);
int run_join(chord::Node& node, const Arguments& arguments);
int run_leave(chord::Node& node, const Arguments& arguments);
int run_rename(chord::Node& node, const Arguments& arguments);

int run_members(const Arguments& arguments);
int run_members_init(const Arguments& arguments);
int run_members_enforce(const Arguments& arguments);
int run_invite(const Arguments& arguments);
int run_revoke(const Arguments& arguments);

int run_status(chord::Node& node, const Arguments& arguments);
int run_peers(chord::Node& node, const Arguments& arguments);
int run_ring(chord::Node& node, const Arguments& arguments);
int run_resolve(chord::Node& node, const Arguments& arguments);
int run_ping(chord::Node& node, const Arguments& arguments);
int run_survey(chord::Node& node, const Arguments& arguments);
int run_trace(chord::Node& node, const Arguments& arguments);

/// Also broadcast and pub.
int run_send(chord::Node& node, const Arguments& arguments);

/// Also sub.
int run_recv(chord::Node& node, const Arguments& arguments);
int run_events(chord::Node& node, const Arguments& arguments);

int run_request(chord::Node& node, const Arguments& arguments);
int run_reply(chord::Node& node, const Arguments& arguments);
int run_pipe_listen(chord::Node& node, const Arguments& arguments);
int run_pipe_connect(chord::Node& node, const Arguments& arguments);
int run_expose(const Arguments& arguments);
int run_forward(const Arguments& arguments);
int run_connect(const Arguments& arguments);
int run_put(chord::Node& node, const Arguments& arguments);
int run_get(chord::Node& node, const Arguments& arguments);
int run_del(chord::Node& node, const Arguments& arguments);
int run_ls(chord::Node& node, const Arguments& arguments);
int run_store_status(chord::Node& node, const Arguments& arguments);
int run_forget(chord::Node& node, const Arguments& arguments);
int run_export(chord::Node& node, const Arguments& arguments);
int run_import(chord::Node& node, const Arguments& arguments);
int run_push(chord::Node& node, const Arguments& arguments);
int run_pop(chord::Node& node, const Arguments& arguments);
int run_stat(chord::Node& node, const Arguments& arguments);
int run_queue_ls(chord::Node& node, const Arguments& arguments);
int run_peek(chord::Node& node, const Arguments& arguments);
int run_retry(chord::Node& node, const Arguments& arguments);
int run_purge(chord::Node& node, const Arguments& arguments);
int run_map(chord::Node& node, const Arguments& arguments);
int run_work(chord::Node& node, const Arguments& arguments);

}  // namespace chordd::cli
