/* Stands between pyfuse3 and libfuse. hooks.py is its other side.
 *
 * Loaded globally before pyfuse3, it gets the calls that pyfuse3 makes to the fuse_session_*
 * functions below, and passes them on. It is linked with neither Python nor libfuse, so one build
 * serves every version of both. All calls come from the thread of the event loop.
 */

#define _GNU_SOURCE
#define _FILE_OFFSET_BITS 64
#define FUSE_USE_VERSION 32

#include <dlfcn.h>
#include <fcntl.h>
#include <fuse3/fuse_lowlevel.h>
#include <linux/fuse.h>
#include <stddef.h>

/* hooks.py reads or sets these. */
void *corefs_pyfuse3;             /* from dlopen; its libfuse has the real functions */
int corefs_hooked;                /* whether pyfuse3 made its session through us */
uint32_t *corefs_caller;          /* where to note the thread that waits for the next request */
uint64_t corefs_diverted_opcodes; /* a bit for each kind of request that libfuse is not to see */
void (*corefs_divert)(const void *request, size_t size);
struct {
    uint32_t uid, gid, pid, appends : 1, syncs : 1;
} corefs_last_write;

static __typeof__((struct fuse_lowlevel_ops){0}.init) pyfuse3_init;
static __typeof__((struct fuse_lowlevel_ops){0}.write_buf) pyfuse3_write_buf;
static __typeof__(fuse_req_ctx) *req_ctx;
static __typeof__(fuse_session_process_buf) *process_buf;

/* Set the flags of the handshake. */
static void init(void *userdata, struct fuse_conn_info *conn)
{
    pyfuse3_init(userdata, conn);
    /* A default ACL overrules the umask, and a mode that the kernel has masked is lost. */
    conn->want |= conn->capable & FUSE_CAP_DONT_MASK;
}

static void note_caller(uint32_t thread)
{
    if (corefs_caller)
        *corefs_caller = thread;
}

/* Note what pyfuse3 does not tell of a write. */
static void write_buf(fuse_req_t req, fuse_ino_t ino, struct fuse_bufvec *data, off_t offset,
                      struct fuse_file_info *file)
{
    const struct fuse_ctx *ctx = req_ctx(req);

    corefs_last_write.uid = ctx->uid;
    corefs_last_write.gid = ctx->gid;
    corefs_last_write.pid = ctx->pid;
    corefs_last_write.appends = !file->writepage && file->flags & O_APPEND;
    corefs_last_write.syncs = !file->writepage && file->flags & O_DSYNC;
    /* The kernel drops a mapped page that we refuse, so no signal may end such a write. */
    note_caller(file->writepage ? 0 : ctx->pid);
    pyfuse3_write_buf(req, ino, data, offset, file);
}

/* The table is a variable of pyfuse3's, and as long as the libfuse that it was built for has it. */
static void hook(struct fuse_lowlevel_ops *ops)
{
    pyfuse3_init = ops->init;
    ops->init = init;
    pyfuse3_write_buf = ops->write_buf;
    ops->write_buf = write_buf;
    req_ctx = dlsym(corefs_pyfuse3, "fuse_req_ctx");
    process_buf = dlsym(corefs_pyfuse3, "fuse_session_process_buf");
    corefs_hooked = 1;
}

/* Up to libfuse 3.16. The names are given so because later headers have macros for them. */
void *new_session(void *, struct fuse_lowlevel_ops *, size_t, void *) __asm__("fuse_session_new");
void *new_session(void *args, struct fuse_lowlevel_ops *ops, size_t size, void *userdata)
{
    __typeof__(new_session) *real = dlsym(corefs_pyfuse3, "fuse_session_new");
    hook(ops);
    return real(args, ops, size, userdata);
}

/* From libfuse 3.17 on. */
void *new_versioned(void *, struct fuse_lowlevel_ops *, size_t, void *, void *)
    __asm__("fuse_session_new_versioned");
void *new_versioned(void *args, struct fuse_lowlevel_ops *ops, size_t size, void *version,
                    void *userdata)
{
    __typeof__(new_versioned) *real = dlsym(corefs_pyfuse3, "fuse_session_new_versioned");
    hook(ops);
    return real(args, ops, size, version, userdata);
}

void fuse_session_process_buf(struct fuse_session *session, const struct fuse_buf *buf)
{
    /* A request of more than a page may still lie in a pipe. None of those is diverted. */
    const struct fuse_in_header *in = buf->flags & FUSE_BUF_IS_FD ? NULL : buf->mem;

    if (in && in->opcode < 64 && corefs_diverted_opcodes >> in->opcode & 1) {
        corefs_divert(in, buf->size);
        return;
    }
    if (in)
        note_caller(in->pid);
    process_buf(session, buf);
}
