// A PKCS#11 module for tests. It passes calls on to SoftHSM and injects faults.
//
// It loads softhsm.so from its own directory, and maps the file "control" from there. Any process
// that maps the same file can steer it and read its counters. shim.go does that.
#define _GNU_SOURCE
#include <ctype.h>
#include <dlfcn.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

// The 64-bit words of the control file. shim.go lists them in the same order.
enum {
	LOSSES, LOGOUTS, FAILING, FAILING_KEYS, REMOVED, HANGING, WRONG_RESULTS, SESSION_LIMIT,
	PIN_CHANGED, PIN_TRIES, PIN_FAILURES, KEEPS_SECRETS, REFUSED_ATTRIBUTE, FORCED_ATTRIBUTE, HIDES_SECRETS,
	LOGINS, SIGNATURES, AGREEMENTS, SESSIONS, SECRETS, HUNG, INITIALIZATIONS, UNSAFE_FINALIZATIONS,
	HABITS, GLITCHES, GLITCH, CALL_TIME, GENERATION_TIME, SERIAL, PIN,
	WORDS = PIN + 4
};
static _Atomic long long *control;

// The bits of HABITS. docs/token.md says whose they are.
enum {
	PRIVATE_PUBLIC_KEYS, // a public key's CKA_PRIVATE has to be true
	OPEN_PUBLIC_KEYS,    // it has to be false
	SENSITIVE_SECRETS,   // a derived secret has to be sensitive
	PAIRED_USAGES,       // signing brings CKA_SIGN_RECOVER, and decrypting CKA_UNWRAP
	ALL_USAGES,          // every key signs, and derives or decrypts
	TEXT_IDS,            // an id has only letters and digits
	SHORT_IDS,           // two bytes of an id count
	ONE_OBJECT,          // the public key cannot be destroyed, and goes with the private one
	CLOUD_KMS,           // see generate_in_kms
	NO_LOGIN,            // there is no PIN, and keys are not private
	PIN_PAD,             // the PIN is entered on the token
};
#define HAS(habit) (control[HABITS] >> habit & 1)

// The little of PKCS#11 2.40 that is needed, so that no header has to be installed.
typedef unsigned long ul;
enum {
	OK = 0, ATTRIBUTE_SENSITIVE = 0x11, ATTRIBUTE_TYPE_INVALID = 0x12, ACTION_PROHIBITED = 0x1b, DEVICE_ERROR = 0x30, DEVICE_REMOVED = 0x32,
	PIN_INCORRECT = 0xa0, PIN_LOCKED = 0xa4, SESSION_COUNT = 0xb1,
	FLAG_COUNT_LOW = 0x10000, FLAG_FINAL_TRY = 0x20000, FLAG_LOCKED = 0x40000,
	ARGUMENTS_BAD = 7, ATTRIBUTE_VALUE_INVALID = 0x13, FUNCTION_NOT_SUPPORTED = 0x54, DATA_LEN_RANGE = 0x21,
	TEMPLATE_INCONSISTENT = 0xd1, FLAG_LOGIN_REQUIRED = 4, FLAG_PIN_PAD = 0x100, USER = 1, PUBLIC_KEY = 2, GENERATE_RSA = 0,
};
enum { // attributes
	CLASS = 0, TOKEN = 1, PRIVATE = 2, LABEL = 3, ID = 0x102, SENSITIVE = 0x103, DECRYPT = 0x105, UNWRAP = 0x107, SIGN = 0x108,
	SIGN_RECOVER = 0x109, DERIVE = 0x10c, MODULUS_BITS = 0x121, EXTRACTABLE = 0x162, EC_PARAMS = 0x180,
};
#define KMS_ALGORITHM 0x8001e101UL
enum { // positions in CK_FUNCTION_LIST
	Initialize = 0, Finalize = 1, GetSlotList = 4, GetTokenInfo = 6, OpenSession = 12, CloseSession = 13,
	GetSessionInfo = 15, Login = 18, Logout = 19, DestroyObject = 22, GetAttributeValue = 24,
	FindObjectsInit = 26, FindObjects = 27, FindObjectsFinal = 28, DecryptInit = 33, Decrypt = 34,
	SignInit = 42, Sign = 43, GenerateKeyPair = 59, DeriveKey = 62, FUNCTIONS = 68
};
struct functions { unsigned char version[2]; void *at[FUNCTIONS]; };
struct attribute { ul type; void *value; ul length; };
struct session_info { ul slot, state; };
struct token_info { char names[64], model[16], serial[16]; ul flags; };

static struct functions *real, shim;
#define REAL(name, ...) ((__typeof__(&shim_##name))real->at[name])(__VA_ARGS__)

// Calls hold "sessions" shared. Whatever opens or closes a session holds it alone, because SoftHSM
// does not survive a session that is closed while in use.
static pthread_rwlock_t sessions = PTHREAD_RWLOCK_INITIALIZER;
static struct { ul handle; _Atomic ul secret; } table[1024]; // secret is a derived object, or 0
static _Atomic long long seen_losses, seen_logouts, in_flight;
static _Atomic int was_removed; // like many real modules, it then needs C_Initialize again

static ul shim_CloseSession(ul), shim_Logout(ul), shim_Login(ul, ul, void *, ul);

static unsigned char yes = 1, no = 0;

static struct attribute *lookup(struct attribute *template, ul n, ul type) {
	for (ul i = 0; i < n; i++)
		if (template[i].type == type)
			return &template[i];
	return NULL;
}

static int says(struct attribute *template, ul n, ul type, unsigned char value) {
	struct attribute *a = lookup(template, n, type);
	return a && *(unsigned char *)a->value == value;
}

static void force(struct attribute *template, ul n, ul type) {
	struct attribute *a = lookup(template, n, type);
	if (a)
		a->value = &yes;
}

// take_id applies the habits about ids to a template.
static ul take_id(struct attribute *template, ul n) {
	struct attribute *id = lookup(template, n, ID);
	if (id && HAS(SHORT_IDS) && id->length > 2)
		id->length = 2;
	for (ul i = 0; id && HAS(TEXT_IDS) && i < id->length; i++)
		if (!isalnum(((unsigned char *)id->value)[i]))
			return ATTRIBUTE_VALUE_INVALID;
	return OK;
}

// work takes the time of an operation with a key, and returns the fault that it should report.
static ul work(int time) {
	if (control[time])
		usleep(control[time]);
	if (control[GLITCHES] > 0 && control[GLITCHES]-- > 0)
		return control[GLITCH];
	return control[FAILING_KEYS] && time == CALL_TIME ? DEVICE_ERROR : OK;
}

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
	if (how == ALONE || control[SERIAL])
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
PASS(FindObjects, (ul s, ul *found, ul max, ul *n), s, found, max, n)
PASS(FindObjectsFinal, (ul s), s)
PASS(DecryptInit, (ul s, void *mechanism, ul key), s, mechanism, key)
PASS(SignInit, (ul s, void *mechanism, ul key), s, mechanism, key)

static ul shim_FindObjectsInit(ul s, struct attribute *template, ul n) {
	ENTER(SHARED);
	ul rv = take_id(template, n);
	return leave(rv ? rv : REAL(FindObjectsInit, s, template, n));
}

static ul shim_GetSessionInfo(ul s, struct session_info *info) {
	ENTER(SHARED);
	ul rv = REAL(GetSessionInfo, s, info);
	if (rv == OK && HAS(NO_LOGIN))
		info->state = 2; // CKS_RW_PUBLIC_SESSION
	return leave(rv);
}

static ul log_in_unasked(ul s) { return REAL(Login, s, USER, (void *)&control[PIN], strlen((char *)&control[PIN])); }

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
	if (HAS(NO_LOGIN))
		info->flags &= ~(ul)FLAG_LOGIN_REQUIRED;
	if (HAS(PIN_PAD))
		info->flags |= FLAG_PIN_PAD;
	if (HAS(CLOUD_KMS))
		memcpy(info->model, "Cloud KMS Token ", sizeof info->model);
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
		if (HAS(NO_LOGIN))
			log_in_unasked(*s);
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
	if (HAS(NO_LOGIN))
		return leave(FUNCTION_NOT_SUPPORTED);
	if (HAS(PIN_PAD)) {
		usleep(control[GENERATION_TIME]); // a person is as slow
		return leave(pin ? ARGUMENTS_BAD : log_in_unasked(s));
	}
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
	ul rv = REAL(Sign, s, data, length, signature, size);
	if (rv == OK && signature) // after the real call, since a failure ends the operation
		rv = work(CALL_TIME);
	if (rv == OK && signature && HAS(CLOUD_KMS) && *size <= 96 && length != *size / 2)
		rv = DATA_LEN_RANGE; // each curve has its one hash
	if (rv == OK && signature) {
		control[SIGNATURES]++;
		signature[*size - 1] ^= control[WRONG_RESULTS] != 0;
	}
	return leave(rv);
}

static ul shim_Decrypt(ul s, void *data, ul length, unsigned char *plain, ul *size) {
	ENTER(SHARED);
	ul rv = REAL(Decrypt, s, data, length, plain, size), fault = plain ? work(CALL_TIME) : OK;
	if (fault)
		return leave(fault);
	if (rv == OK && plain && *size)
		plain[0] ^= control[WRONG_RESULTS] != 0;
	return leave(rv);
}

static ul shim_DeriveKey(ul s, void *mechanism, ul key, void *template, ul n, ul *secret) {
	ENTER(SHARED);
	ul rv = HAS(SENSITIVE_SECRETS) && !says(template, n, SENSITIVE, 1) ? ATTRIBUTE_VALUE_INVALID : work(CALL_TIME);
	if (rv == OK)
		rv = REAL(DeriveKey, s, mechanism, key, template, n, secret);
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
	if (rv == OK && HAS(NO_LOGIN) && template->type == PRIVATE && template->value)
		*(unsigned char *)template->value = 0;
	if (rv == OK && control[WRONG_RESULTS] && is_secret(s, object) && template->value)
		*(unsigned char *)template->value ^= 1;
	return leave(rv);
}

static ul shim_DestroyObject(ul s, ul object) {
	ENTER(SHARED);
	if (control[KEEPS_SECRETS] && is_secret(s, object))
		return leave(ACTION_PROHIBITED);
	if (HAS(ONE_OBJECT) && !is_secret(s, object)) {
		ul class = 0, public, n = 0;
		char id[256];
		struct attribute a[] = {{CLASS, &class, sizeof class}, {ID, id, sizeof id}};
		if (REAL(GetAttributeValue, s, object, a, 2) == OK && class == PUBLIC_KEY)
			return leave(ACTION_PROHIBITED);
		class = PUBLIC_KEY;
		REAL(FindObjectsInit, s, a, 2);
		REAL(FindObjects, s, &public, 1, &n);
		REAL(FindObjectsFinal, s);
		if (n)
			REAL(DestroyObject, s, public);
	}
	ul rv = REAL(DestroyObject, s, object);
	if (rv == OK && is_secret(s, object)) {
		table[find(s)].secret = 0;
		control[SECRETS]--;
	}
	return leave(rv);
}

static const char *beside(const char *name);
static ul shim_GenerateKeyPair(ul, ul *, struct attribute *, ul, struct attribute *, ul, ul *, ul *);

// generate_in_kms takes a label and an algorithm, and nothing else. It chooses the id, and never takes a label twice.
static ul generate_in_kms(ul s, ul *mechanism, ul publics, struct attribute *given, ul n, ul *public_key, ul *private_key) {
	struct attribute *label = lookup(given, n, LABEL), *algorithm = lookup(given, n, KMS_ALGORITHM);
	if (publics || n != 2 || !label || !algorithm)
		return TEMPLATE_INCONSISTENT;
	char id[80] = "kms-";
	if (label->length > 63)
		return ATTRIBUTE_VALUE_INVALID;
	memcpy(id + 4, label->value, label->length);
	for (char *c = id; *c; c++)
		if (!isalnum(*c) && *c != '_' && *c != '-')
			return ATTRIBUTE_VALUE_INVALID;
	if (mkdir(beside(id), 0700))
		return ARGUMENTS_BAD;
	ul a = *(ul *)algorithm->value, decrypts = a < 12, bits = 2048 + 1024 * (a - (decrypts ? 8 : 28));
	struct attribute public[] = {*label, {ID, id, strlen(id)}, {TOKEN, &yes, 1},
		a == 12 ? (struct attribute){EC_PARAMS, "\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07", 10} :
		a == 13 ? (struct attribute){EC_PARAMS, "\x06\x05\x2b\x81\x04\x00\x22", 7} : (struct attribute){MODULUS_BITS, &bits, sizeof bits}};
	struct attribute private[] = {public[0], public[1], public[2], {SENSITIVE, &yes, 1}, {EXTRACTABLE, &no, 1},
		{SIGN, decrypts ? &no : &yes, 1}, {DECRYPT, decrypts ? &yes : &no, 1}, {UNWRAP, &no, 1}, {SIGN_RECOVER, &no, 1}};
	return REAL(GenerateKeyPair, s, mechanism, public, 4, private, 9, public_key, private_key);
}

// It changes the templates in place: the Go binding makes them anew for each call.
static ul shim_GenerateKeyPair(ul s, ul *mechanism, struct attribute *public, ul publics,
		struct attribute *private, ul n, ul *public_key, ul *private_key) {
	ENTER(SHARED);
	ul rv = work(GENERATION_TIME);
	if (rv || (rv = take_id(public, publics)) || (rv = take_id(private, n)))
		return leave(rv);
	if (HAS(CLOUD_KMS))
		return leave(generate_in_kms(s, mechanism, publics, private, n, public_key, private_key));
	if ((HAS(PRIVATE_PUBLIC_KEYS) && !says(public, publics, PRIVATE, 1)) || (HAS(OPEN_PUBLIC_KEYS) && !says(public, publics, PRIVATE, 0)))
		return leave(ATTRIBUTE_VALUE_INVALID);
	if (control[REFUSED_ATTRIBUTE] && lookup(private, n, control[REFUSED_ATTRIBUTE]))
		return leave(ATTRIBUTE_TYPE_INVALID);
	if (control[FORCED_ATTRIBUTE])
		force(private, n, control[FORCED_ATTRIBUTE]);
	if (HAS(PAIRED_USAGES) && !says(private, n, DERIVE, 1))
		force(private, n, says(private, n, SIGN, 1) ? SIGN_RECOVER : UNWRAP);
	if (HAS(ALL_USAGES)) {
		force(private, n, SIGN);
		force(private, n, *mechanism == GENERATE_RSA ? DECRYPT : DERIVE);
	}
	return leave(REAL(GenerateKeyPair, s, mechanism, public, publics, private, n, public_key, private_key));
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
