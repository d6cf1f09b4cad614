/*
 * The workloads of ../workloads on Berkeley DB, where a client is a thread. The arguments are a job's fields as
 * name=value, and the result goes to descriptor 3 as JSON. With no arguments it prints the library's version.
 */
#define _GNU_SOURCE
#include <db.h>
#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#define MIB (1024 * 1024)
#define PAGE_BYTES 4096
#define PADDING_BYTES 128 /* keeps two threads' own data off one cache line */
#define MAX_SAMPLE_KEYS (1 << 19)

typedef struct Thread {
  pthread_t handle;
  long number, turn;
  uint64_t random;
  double rate;
  char *from, *to; /* room for a value each */
  long *gains;
  uint32_t locker, *sample_indexes;
  char *sample_keys;
} Thread;

static char **arguments, *keys, *values;
static long records, threads, key_bytes, value_bytes, distinct_values, busy_microseconds, sample_count;
static long *versions;
static double seconds, met_at;
static DB_ENV *env;
static DB *db;
static pthread_barrier_t barrier;

static const char *text(const char *name) {
  size_t length = strlen(name);
  for (char **argument = arguments; *argument; argument++)
    if (strncmp(*argument, name, length) == 0 && (*argument)[length] == '=') return *argument + length + 1;
  return "";
}
static double number(const char *name) { return atof(text(name)); }
static int is(const char *name, const char *value) { return strcmp(text(name), value) == 0; }

static void fail(const char *what, const char *why) {
  dprintf(3, "{\"error\":\"%s: %s\"}", what, why);
  _Exit(1);
}
static void check(int holds, const char *what) {
  if (!holds) fail("wrong answer", what);
}
static void must(int status) {
  if (status != 0) fail("Berkeley DB", db_strerror(status));
}

static char *read_file(const char *path, size_t bytes) {
  FILE *file = fopen(path, "rb");
  char *content = malloc(bytes);
  if (!file || fread(content, 1, bytes, file) != bytes) fail("input", "a file is missing or short");
  fclose(file);
  return content;
}

static double now(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec + time.tv_nsec / 1e9;
}

static long pick(Thread *self, long bound) {
  self->random = self->random * 6364136223846793005u + 1442695040888963407u;
  return (self->random >> 32) * bound >> 32;
}

#define BYTES(pointer, count) (&(DBT){.data = (pointer), .size = (count), .ulen = (count), .flags = DB_DBT_USERMEM})
#define KEY(index) BYTES(keys + (index) * key_bytes, key_bytes)
#define VALUE(pointer) BYTES(pointer, value_bytes)
static char *value_at(long index) { return values + index % distinct_values * value_bytes; }
static int is_value(const char *found, long index) { return memcmp(found, value_at(index), value_bytes) == 0; }

static void open_store(void) {
  uint64_t cache_bytes = number("cacheBytes");
  must(db_env_create(&env, 0));
  must(env->set_cachesize(env, cache_bytes >> 30, cache_bytes & ((1 << 30) - 1), 1));
  must(env->set_lg_bsize(env, 2 * MIB));
  must(env->set_lk_detect(env, DB_LOCK_YOUNGEST));
  must(env->set_lk_max_locks(env, 100000));
  must(env->set_lk_max_objects(env, 100000));
  /* A log file that is written out beforehand makes each sync cheaper. */
  if (is("durability", "sync")) {
    must(env->log_set_config(env, DB_LOG_ZERO, 1));
  } else {
    must(env->set_flags(env, DB_TXN_WRITE_NOSYNC, 1));
    must(env->set_lg_max(env, 128 * MIB)); /* each change of log file syncs */
  }
  uint32_t subsystems = DB_INIT_MPOOL | DB_INIT_LOCK | DB_INIT_LOG | DB_INIT_TXN;
  must(env->open(env, text("directory"), DB_CREATE | DB_PRIVATE | DB_THREAD | subsystems, 0));

  DBTYPE type = is("type", "hash") ? DB_HASH : is("type", "queue") ? DB_QUEUE : DB_BTREE;
  must(db_create(&db, env, 0));
  must(db->set_pagesize(db, type == DB_QUEUE && value_bytes > PAGE_BYTES / 2 ? 65536 : PAGE_BYTES));
  if (type == DB_HASH) {
    must(db->set_h_ffactor(db, (PAGE_BYTES - 32) / (key_bytes + value_bytes + 8)));
    must(db->set_h_nelem(db, records));
  }
  if (type == DB_QUEUE) {
    must(db->set_re_len(db, value_bytes));
    must(db->set_q_extentsize(db, 1024));
  }
  must(db->open(db, NULL, "bench.db", NULL, type, DB_CREATE | DB_THREAD | DB_AUTO_COMMIT, 0));
}

/* Puts every record, with `same` as its value if that is given. */
static void fill(char *same) {
  for (long index = 0, batch = number("batchRecords"); index < records;) {
    DB_TXN *txn;
    must(env->txn_begin(env, NULL, &txn, 0));
    for (long end = index + batch; index < end && index < records; index++)
      must(db->put(db, txn, KEY(index), VALUE(same ? same : value_at(index)), 0));
    must(txn->commit(txn, 0));
  }
}

static char *get(long index, char *into) {
  must(db->get(db, NULL, KEY(index), VALUE(into), 0));
  return into;
}

static double meet(void) {
  if (pthread_barrier_wait(&barrier) == PTHREAD_BARRIER_SERIAL_THREAD) met_at = now();
  pthread_barrier_wait(&barrier);
  return met_at;
}

static void *measure(Thread *self, void (*step)(Thread *), int stride) {
  double from = number("warmUpSeconds") + meet();
  for (long counted = 0;;) {
    for (int i = 0; i < stride; i++, self->turn++) step(self);
    double at = now();
    if (at >= from + seconds) return self->rate = counted / seconds, NULL;
    if (at >= from) counted += stride;
  }
}

static Thread *team[1024];

/* Returns the sum of the threads' rates. */
static double on_threads(void *(*task)(void *)) {
  double rate = 0;
  pthread_barrier_init(&barrier, NULL, threads);
  for (long i = 0; i < threads; i++) {
    team[i] = malloc(sizeof(Thread) + PADDING_BYTES);
    *team[i] = (Thread){.number = i, .random = i * 7919};
    team[i]->from = malloc(value_bytes + PADDING_BYTES);
    team[i]->to = malloc(value_bytes + PADDING_BYTES);
    must(pthread_create(&team[i]->handle, NULL, task, team[i]));
  }
  for (long i = 0; i < threads; i++) {
    pthread_join(team[i]->handle, NULL);
    rate += team[i]->rate;
  }
  return rate;
}

static double run_load(void) {
  double start = now();
  fill(NULL);
  must(env->log_flush(env, NULL));
  double rate = records / (now() - start);
  char *found = malloc(value_bytes);
  for (long index = 0; index < records; index += records / 1000 + 1) check(is_value(get(index, found), index), "a get");
  must(env->txn_checkpoint(env, 0, 0, 0));
  must(env->log_archive(env, NULL, DB_ARCH_REMOVE));
  return rate;
}

/* One pass that fetches pages whole and points into them. Returns the sum of each value's first byte and length. */
static long scan_in_bulk(int checks_order) {
  static char buffer[MIB] __attribute__((aligned(8)));
  char previous[256] = {0}, first_key[256];
  DBT *bulk = BYTES(buffer, MIB);
  DBC *cursor;
  long total = 0;
  int status;
  must(db->cursor(db, NULL, &cursor, 0));
  while ((status = cursor->get(cursor, BYTES(first_key, sizeof first_key), bulk, DB_MULTIPLE_KEY | DB_NEXT)) == 0) {
    void *position, *key, *value;
    uint32_t key_size, value_size;
    DB_MULTIPLE_INIT(position, bulk);
    for (;;) {
      DB_MULTIPLE_KEY_NEXT(position, bulk, key, key_size, value, value_size);
      if (!position) break;
      if (checks_order) {
        check(total == 0 || memcmp(previous, key, key_size) < 0, "a scan is out of order");
        memcpy(previous, key, key_size);
      }
      total += *(char *)value + value_size;
    }
  }
  if (status != DB_NOTFOUND) must(status);
  must(cursor->close(cursor));
  return total;
}

/* One pass that copies out each key and value, as the Node stores must. */
static long scan_by_record(void) {
  char key[256], *value = malloc(value_bytes);
  DBC *cursor;
  long total = 0;
  must(db->cursor(db, NULL, &cursor, 0));
  while (cursor->get(cursor, BYTES(key, sizeof key), VALUE(value), DB_NEXT) == 0) total += *value + value_bytes;
  must(cursor->close(cursor));
  return total;
}

static double run_scan(void) {
  long expected = 0, passes = 0;
  for (long index = 0; index < records; index++) expected += *value_at(index) + value_bytes;
  check(scan_in_bulk(1) == expected, "a scan saw other records than were put");
  int in_bulk = is("bulk", "true");
  double start = now();
  for (; passes == 0 || now() - start < seconds; passes++)
    check((in_bulk ? scan_in_bulk(0) : scan_by_record()) == expected, "a scan saw other records than were put");
  return passes * records / (now() - start);
}

static void get_step(Thread *self) {
  long at = self->turn % sample_count;
  must(db->get(db, NULL, BYTES(self->sample_keys + at * key_bytes, key_bytes), VALUE(self->from), 0));
  check(is_value(self->from, self->sample_indexes[at]), "a get returned another value than was put");
}
static void *get_task(void *thread) {
  Thread *self = thread;
  self->sample_indexes = malloc(sample_count * sizeof(uint32_t));
  self->sample_keys = malloc(sample_count * key_bytes);
  for (long at = 0; at < sample_count; at++) {
    self->sample_indexes[at] = pick(self, records);
    memcpy(self->sample_keys + at * key_bytes, keys + self->sample_indexes[at] * key_bytes, key_bytes);
  }
  return measure(self, get_step, 32);
}
static double run_get(void) {
  sample_count = records < MAX_SAMPLE_KEYS ? records : MAX_SAMPLE_KEYS;
  if (!is("cold", "true")) scan_in_bulk(0);
  return on_threads(get_task);
}

static char *account(char *into, long balance) {
  int digits = sprintf(into, "%ld", balance);
  memset(into + digits, ' ', value_bytes - digits);
  return into;
}
static int try_transfer(Thread *self, DB_TXN *txn, long from, long to) {
  int status;
  if ((status = db->get(db, txn, KEY(from), VALUE(self->from), DB_RMW))) return status;
  if ((status = db->get(db, txn, KEY(to), VALUE(self->to), DB_RMW))) return status;
  if (busy_microseconds > 0)
    for (double until = now() + busy_microseconds / 1e6; now() < until;) {}
  if ((status = db->put(db, txn, KEY(from), VALUE(account(self->from, atol(self->from) - 1)), 0))) return status;
  return db->put(db, txn, KEY(to), VALUE(account(self->to, atol(self->to) + 1)), 0);
}
static void transfer_step(Thread *self) {
  long from = pick(self, records), to = (from + 1 + pick(self, records - 1)) % records;
  DB_TXN *txn;
  int status;
  do {
    must(env->txn_begin(env, NULL, &txn, 0));
    status = try_transfer(self, txn, from, to);
    must(status == 0 ? txn->commit(txn, 0) : txn->abort(txn));
  } while (status == DB_LOCK_DEADLOCK);
  must(status);
  self->gains[from]--;
  self->gains[to]++;
}
static void *transfer_task(void *thread) {
  ((Thread *)thread)->gains = calloc(1, records * sizeof(long) + PADDING_BYTES);
  return measure(thread, transfer_step, 1);
}
static double run_transfer(void) {
  char *found = malloc(value_bytes);
  fill(account(found, number("openingBalance")));
  double rate = on_threads(transfer_task);
  for (long index = 0, opening = number("openingBalance"); index < records; index++) {
    long expected = opening;
    for (long i = 0; i < threads; i++) expected += team[i]->gains[index];
    check(atol(get(index, found)) == expected, "an account's balance");
  }
  return rate;
}

static void commit_step(Thread *self) {
  long index = self->number * (records / threads) + self->turn % (records / threads);
  char *value = value_at(index + ++versions[index]);
  int status;
  while ((status = db->put(db, NULL, KEY(index), VALUE(value), 0)) == DB_LOCK_DEADLOCK) {}
  must(status);
}
static void *commit_task(void *thread) { return measure(thread, commit_step, 1); }
static double run_commit(void) {
  threads = number("clients");
  versions = calloc(records, sizeof(long));
  fill(NULL);
  double rate = on_threads(commit_task);
  for (long index = 0; index < records; index++)
    check(is_value(get(index, team[0]->from), index + versions[index]), "a key lacks its last value");
  return rate;
}

static void lock_step(Thread *self) {
  DB_LOCK lock;
  must(env->lock_get(env, self->locker, 0, KEY(pick(self, records)), DB_LOCK_WRITE, &lock));
  must(env->lock_put(env, &lock));
}
static void *lock_task(void *thread) {
  must(env->lock_id(env, &((Thread *)thread)->locker));
  return measure(thread, lock_step, 128);
}
static double run_lock(void) {
  DB_LOCK_STAT *before, *after;
  must(env->lock_stat(env, &before, DB_STAT_CLEAR));
  double rate = on_threads(lock_task);
  must(env->lock_stat(env, &after, 0));
  uintmax_t taken = 0;
  for (long i = 0; i < threads; i++) taken += team[i]->turn;
  check(after->st_nrequests >= taken && after->st_nreleases >= taken, "the count of locks");
  return rate;
}

static double queue_pass(Thread *self, long count) {
  double start = meet();
  for (long index = 0; index < count; index++) {
    db_recno_t record_number;
    DBT *key = BYTES(&record_number, sizeof record_number);
    int status;
    do {
      status = self->number == 0 ? db->put(db, NULL, key, VALUE(value_at(index)), DB_APPEND)
                                 : db->get(db, NULL, key, VALUE(self->from), DB_CONSUME_WAIT);
    } while (status == DB_LOCK_DEADLOCK);
    must(status);
    check(self->number == 0 || is_value(self->from, index), "a record of the queue is not the one appended");
  }
  return count / (now() - start);
}
static void *queue_task(void *thread) {
  queue_pass(thread, number("warmUpRecords"));
  ((Thread *)thread)->rate = queue_pass(thread, records);
  return NULL;
}
static double run_queue(void) {
  on_threads(queue_task);
  return team[1]->rate;
}

int main(int count, char **given) {
  if (count == 1) return printf("%d.%d.%d\n", DB_VERSION_MAJOR, DB_VERSION_MINOR, DB_VERSION_PATCH) < 0;
  arguments = given;
  records = number("records");
  threads = number("threads");
  seconds = number("seconds");
  key_bytes = number("keyBytes");
  value_bytes = number("valueBytes");
  distinct_values = number("distinctValues");
  busy_microseconds = number("busyMicroseconds");
  keys = read_file(text("keysPath"), records * key_bytes);
  values = read_file(text("valuesPath"), distinct_values * value_bytes);

  open_store();
  double rate = is("run", "load")       ? run_load()
                : is("run", "get")      ? run_get()
                : is("run", "scan")     ? run_scan()
                : is("run", "transfer") ? run_transfer()
                : is("run", "commit")   ? run_commit()
                : is("run", "lock")     ? run_lock()
                : is("run", "queue")    ? run_queue()
                                        : (fail(text("run"), "the driver has no such workload"), 0);
  must(db->close(db, 0));
  must(env->close(env, 0));
  dprintf(3, "{\"rate\":%f}", rate);
  return 0;
}
