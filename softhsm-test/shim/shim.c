// A PKCS#11 module for tests. It passes calls on to SoftHSM and injects faults.
//
// It loads softhsm.so from its own directory, and maps the file "control" from there. Any process
// that maps the same file can steer it and read its counters. shim.go does that.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

// The 64-bit words of the control file. shim.go lists them in the same order.
enum {
	LOSSES, LOGOUTS, FAILING, FAILING_KEYS, REMOVED, HANGING, WRONG_RESULTS, SESSION_LIMIT,
	PIN_CHANGED, PIN_TRIES, PIN_FAILURES, KEEPS_SECRETS, REFUSED_ATTRIBUTE, FORCED_ATTRIBUTE, HIDES_SECRETS,
	LOGINS, SIGNATURES, AGREEMENTS, SESSIONS, SECRETS, HUNG, INITIALIZATIONS, UNSAFE_FINALIZATIONS,
	WORDS
};
static _Atomic long long *control;

// The little of PKCS#11 2.40 that is needed, so that no header has to be installed.
typedef unsigned long ul;
enum {
	OK = 0, ATTRIBUTE_SENSITIVE = 0x11, ATTRIBUTE_TYPE_INVALID = 0x12, ACTION_PROHIBITED = 0x1b, DEVICE_ERROR = 0x30, DEVICE_REMOVED = 0x32,
	PIN_INCORRECT = 0xa0, PIN_LOCKED = 0xa4, SESSION_COUNT = 0xb1,
	FLAG_COUNT_LOW = 0x10000, FLAG_FINAL_TRY = 0x20000, FLAG_LOCKED = 0x40000,
};
enum { // positions in CK_FUNCTION_LIST
	Initialize = 0, Finalize = 1, GetSlotList = 4, GetTokenInfo = 6, OpenSession = 12, CloseSession = 13,
	GetSessionInfo = 15, Login = 18, Logout = 19, DestroyObject = 22, GetAttributeValue = 24,
	FindObjectsInit = 26, FindObjects = 27, FindObjectsFinal = 28, DecryptInit = 33, Decrypt = 34,
	SignInit = 42, Sign = 43, GenerateKeyPair = 59, DeriveKey = 62, FUNCTIONS = 68
};
struct functions { unsigned char version[2]; void *at[FUNCTIONS]; };
struct attribute { ul type; void *value; ul length; };
struct token_info { unsigned char names[96]; ul flags; };

static struct functions *real, shim;
#define REAL(name, ...) ((__typeof__(&shim_##name))real->at[name])(__VA_ARGS__)

// Calls hold "sessions" shared. Whatever opens or closes a session holds it alone, because SoftHSM
// does not survive a session that is closed while in use.
static pthread_rwlock_t sessions = PTHREAD_RWLOCK_INITIALIZER;
static struct { ul handle; _Atomic ul secret; } table[1024]; // secret is a derived object, or 0
static _Atomic long long seen_losses, seen_logouts, in_flight;
static _Atomic int was_removed; // like many real modules, it then needs C_Initialize again

static ul shim_CloseSession(ul), shim_Logout(ul);

static int find(ul handle) {
	for (int i = 0; i < (int)(sizeof table / sizeof *table); i++)
		if (table[i].handle == handle)
			return i;
	return -1;
}

static void forget(int i) {
	control[SESSIONS]--;
	control[SECRETS] -= atomic_exchange(&table[i].secret, 0) != 0;
	table[i].handle = 0;
}

static void catch_up(void) {
	pthread_rwlock_wrlock(&sessions);
	long long losses = control[LOSSES], logouts = control[LOGOUTS];
	for (int i = 0; i < (int)(sizeof table / sizeof *table); i++) {
		if (table[i].handle && logouts != seen_logouts)
			REAL(Logout, table[i].handle);
		if (table[i].handle && losses != seen_losses) {
			REAL(CloseSession, table[i].handle);
			forget(i);
		}
	}
	seen_losses = losses;
	seen_logouts = logouts;
	pthread_rwlock_unlock(&sessions);
}

enum { SHARED, ALONE };

// enter begins a call, and returns the fault that it should report. leave must follow.
static ul enter(int how) {
	in_flight++;
	if (control[HANGING]) {
		control[HUNG]++;
		while (control[HANGING])
			usleep(2000);
		control[HUNG]--;
	}
	if (control[LOSSES] != seen_losses || control[LOGOUTS] != seen_logouts)
		catch_up();
	if (how == ALONE)
		pthread_rwlock_wrlock(&sessions);
	else
		pthread_rwlock_rdlock(&sessions);
	if (control[REMOVED])
		was_removed = 1;
	return was_removed ? DEVICE_REMOVED : control[FAILING] ? DEVICE_ERROR : OK;
}

static ul leave(ul rv) {
	pthread_rwlock_unlock(&sessions);
	in_flight--;
	return rv;
}

#define ENTER(how) do { ul fault = enter(how); if (fault) return leave(fault); } while (0)
#define PASS(name, parameters, ...) \
	static ul shim_##name parameters { ENTER(SHARED); return leave(REAL(name, __VA_ARGS__)); }

PASS(Logout, (ul s), s)
PASS(GetSessionInfo, (ul s, void *info), s, info)
PASS(FindObjectsInit, (ul s, void *template, ul n), s, template, n)
PASS(FindObjects, (ul s, ul *found, ul max, ul *n), s, found, max, n)
PASS(FindObjectsFinal, (ul s), s)
PASS(DecryptInit, (ul s, void *mechanism, ul key), s, mechanism, key)
PASS(SignInit, (ul s, void *mechanism, ul key), s, mechanism, key)

static ul shim_Initialize(void *args) {
	control[INITIALIZATIONS]++;
	was_removed = 0;
	return REAL(Initialize, args);
}

static ul shim_Finalize(void *reserved) {
	if (in_flight)
		control[UNSAFE_FINALIZATIONS]++;
	pthread_rwlock_wrlock(&sessions);
	for (int i = 0; i < (int)(sizeof table / sizeof *table); i++)
		if (table[i].handle)
			forget(i);
	ul rv = REAL(Finalize, reserved);
	pthread_rwlock_unlock(&sessions);
	return rv;
}

static ul shim_GetSlotList(unsigned char present, ul *slots, ul *n) {
	ul fault = enter(ALONE);
	if (fault == DEVICE_REMOVED) {
		*n = 0;
		return leave(OK);
	}
	return leave(fault ? fault : REAL(GetSlotList, present, slots, n));
}

static int locked(void) { return control[PIN_TRIES] && control[PIN_FAILURES] >= control[PIN_TRIES]; }

static ul shim_GetTokenInfo(ul slot, struct token_info *info) {
	ENTER(SHARED);
	ul rv = REAL(GetTokenInfo, slot, info);
	if (rv == OK && control[PIN_TRIES]) {
		info->flags &= ~(ul)FLAG_COUNT_LOW;
		info->flags |= (control[PIN_FAILURES] ? FLAG_COUNT_LOW : 0) | (locked() ? FLAG_LOCKED : 0) |
			(control[PIN_TRIES] - control[PIN_FAILURES] == 1 ? FLAG_FINAL_TRY : 0);
	}
	return leave(rv);
}

static ul shim_OpenSession(ul slot, ul flags, void *application, void *notify, ul *s) {
	ENTER(ALONE);
	int i = find(0);
	if (i < 0 || (control[SESSION_LIMIT] && control[SESSIONS] >= control[SESSION_LIMIT]))
		return leave(SESSION_COUNT);
	ul rv = REAL(OpenSession, slot, flags, application, notify, s);
	if (rv == OK) {
		table[i].handle = *s;
		control[SESSIONS]++;
	}
	return leave(rv);
}

static ul shim_CloseSession(ul s) {
	ul fault = enter(ALONE), rv = REAL(CloseSession, s); // a module lets go of a session even if its device fails
	if (s && find(s) >= 0)
		forget(find(s));
	return leave(fault ? fault : rv);
}

static ul shim_Login(ul s, ul user, void *pin, ul length) {
	ENTER(ALONE);
	control[LOGINS]++;
	if (locked())
		return leave(PIN_LOCKED);
	ul rv = control[PIN_CHANGED] ? PIN_INCORRECT : REAL(Login, s, user, pin, length);
	if (rv == PIN_INCORRECT)
		control[PIN_FAILURES]++;
	if (rv == OK)
		control[PIN_FAILURES] = 0;
	return leave(rv);
}

static ul shim_Sign(ul s, void *data, ul length, unsigned char *signature, ul *size) {
	ENTER(SHARED);
	if (control[FAILING_KEYS])
		return leave(DEVICE_ERROR);
	ul rv = REAL(Sign, s, data, length, signature, size);
	if (rv == OK && signature) {
		control[SIGNATURES]++;
		signature[*size - 1] ^= control[WRONG_RESULTS] != 0;
	}
	return leave(rv);
}

static ul shim_Decrypt(ul s, void *data, ul length, unsigned char *plain, ul *size) {
	ENTER(SHARED);
	if (control[FAILING_KEYS])
		return leave(DEVICE_ERROR);
	ul rv = REAL(Decrypt, s, data, length, plain, size);
	if (rv == OK && plain && *size)
		plain[0] ^= control[WRONG_RESULTS] != 0;
	return leave(rv);
}

static ul shim_DeriveKey(ul s, void *mechanism, ul key, void *template, ul n, ul *secret) {
	ENTER(SHARED);
	if (control[FAILING_KEYS])
		return leave(DEVICE_ERROR);
	ul rv = REAL(DeriveKey, s, mechanism, key, template, n, secret);
	if (rv == OK) {
		control[AGREEMENTS]++;
		control[SECRETS]++; // one that is overwritten here stays counted for good
		table[find(s)].secret = *secret;
	}
	return leave(rv);
}

static int is_secret(ul s, ul object) { return find(s) >= 0 && table[find(s)].secret == object; }

static ul shim_GetAttributeValue(ul s, ul object, struct attribute *template, ul n) {
	ENTER(SHARED);
	if (control[HIDES_SECRETS] && is_secret(s, object))
		return leave(ATTRIBUTE_SENSITIVE);
	ul rv = REAL(GetAttributeValue, s, object, template, n);
	if (rv == OK && control[WRONG_RESULTS] && is_secret(s, object) && template->value)
		*(unsigned char *)template->value ^= 1;
	return leave(rv);
}

static ul shim_DestroyObject(ul s, ul object) {
	ENTER(SHARED);
	if (control[KEEPS_SECRETS] && is_secret(s, object))
		return leave(ACTION_PROHIBITED);
	ul rv = REAL(DestroyObject, s, object);
	if (rv == OK && is_secret(s, object)) {
		table[find(s)].secret = 0;
		control[SECRETS]--;
	}
	return leave(rv);
}

static ul shim_GenerateKeyPair(ul s, void *mechanism, void *public, ul publics,
		struct attribute *private, ul privates, ul *public_key, ul *private_key) {
	ENTER(SHARED);
	static unsigned char yes = 1;
	struct attribute template[privates + 1];
	for (ul i = 0; i < privates; i++) {
		template[i] = private[i];
		if (private[i].type && private[i].type == (ul)control[REFUSED_ATTRIBUTE])
			return leave(ATTRIBUTE_TYPE_INVALID);
		if (private[i].type && private[i].type == (ul)control[FORCED_ATTRIBUTE])
			template[i].value = &yes;
	}
	return leave(REAL(GenerateKeyPair, s, mechanism, public, publics, template, privates, public_key, private_key));
}

static const char *beside(const char *name) {
	static char path[4096];
	Dl_info self;
	dladdr(&shim, &self);
	snprintf(path, sizeof path, "%.*s/%s", (int)(strrchr(self.dli_fname, '/') - self.dli_fname), self.dli_fname, name);
	return path;
}

static void load(void) {
	int fd = open(beside("control"), O_RDWR | O_CLOEXEC);
	control = mmap(NULL, WORDS * sizeof *control, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
	void *library = dlopen(beside("softhsm.so"), RTLD_NOW | RTLD_LOCAL);
	ul (*list)(struct functions **) = library ? (ul (*)(struct functions **))dlsym(library, "C_GetFunctionList") : NULL;
	if (control == MAP_FAILED || !list || list(&real) != OK) {
		fprintf(stderr, "PKCS#11 shim: cannot load control and softhsm.so from %s\n", beside(""));
		abort();
	}
	close(fd);
	shim = *real;
#define HOOK(name) shim.at[name] = (void *)shim_##name
	HOOK(Initialize); HOOK(Finalize); HOOK(GetSlotList); HOOK(GetTokenInfo); HOOK(OpenSession); HOOK(CloseSession);
	HOOK(GetSessionInfo); HOOK(Login); HOOK(Logout); HOOK(DestroyObject); HOOK(GetAttributeValue);
	HOOK(FindObjectsInit); HOOK(FindObjects); HOOK(FindObjectsFinal); HOOK(SignInit); HOOK(Sign);
	HOOK(GenerateKeyPair); HOOK(DeriveKey); HOOK(DecryptInit); HOOK(Decrypt);
}

__attribute__((visibility("default"))) ul C_GetFunctionList(struct functions **list) {
	static pthread_once_t once = PTHREAD_ONCE_INIT;
	pthread_once(&once, load);
	*list = &shim;
	return OK;
}
