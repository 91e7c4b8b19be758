-- Names sort by their bytes, as they do in every store. A time that is not set is NULL.
CREATE DOMAIN label AS text COLLATE "C";
CREATE DOMAIN key AS bytea CHECK (octet_length(VALUE) BETWEEN 1 AND 255);

-- Every commit locks this one row. That gives all nodes one order, and numbers without gaps.
CREATE TABLE heads (
    only_row      boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    version       bigint NOT NULL DEFAULT 0,
    status        bigint NOT NULL DEFAULT 0,
    documents     bigint NOT NULL DEFAULT 0,
    crls          bigint NOT NULL DEFAULT 0,
    certificates  bigint NOT NULL DEFAULT 0,
    revoked       bigint NOT NULL DEFAULT 0,
    accounts      bigint NOT NULL DEFAULT 0,
    audit_entries bigint NOT NULL DEFAULT 0
);
INSERT INTO heads DEFAULT VALUES;

CREATE TABLE certificates (
    place      bigint PRIMARY KEY CHECK (place > 0),
    serial     key NOT NULL UNIQUE,
    issuer     label NOT NULL,
    partition  bigint NOT NULL,
    not_after  timestamptz,
    revoked_at timestamptz,
    reason     integer NOT NULL DEFAULT 0,
    seq        bigint NOT NULL DEFAULT 0 CHECK (seq > 0 OR (seq = 0 AND revoked_at IS NULL)),
    profile    label NOT NULL,
    mbun       label,
    issued_at  timestamptz,
    der        bytea NOT NULL
);
CREATE INDEX certificates_by_mbun ON certificates (mbun, place) WHERE mbun IS NOT NULL;
CREATE INDEX certificates_by_profile ON certificates (profile, place);
CREATE INDEX certificates_revoked ON certificates (issuer, partition, serial) INCLUDE (not_after, revoked_at, reason, seq)
    WHERE revoked_at IS NOT NULL;

CREATE TABLE status_log (
    seq        bigint PRIMARY KEY CHECK (seq > 0),
    serial     key NOT NULL REFERENCES certificates (serial),
    issuer     label NOT NULL,
    partition  bigint NOT NULL,
    not_after  timestamptz,
    revoked_at timestamptz,
    reason     integer NOT NULL
);

-- A CRL's bytes are sent ahead in parts, outside the lock, and count once a row of crls names them.
CREATE TABLE crl_parts (
    body    label,
    part    integer,
    sent_at timestamptz NOT NULL DEFAULT now(),
    der     bytea NOT NULL,
    PRIMARY KEY (body, part)
);
ALTER TABLE crl_parts ALTER der SET STORAGE EXTERNAL;

CREATE TABLE crls (
    name    label PRIMARY KEY CHECK (name <> ''),
    number  numeric(20) NOT NULL CHECK (number > 0),
    body    label NOT NULL UNIQUE,
    details jsonb NOT NULL
);

CREATE TABLE accounts (
    key     key PRIMARY KEY,
    version bigint NOT NULL CHECK (version > 0),
    mbuns   text[] NOT NULL,
    sealed  bytea NOT NULL
);

CREATE TABLE holders (
    mbun    label PRIMARY KEY CHECK (mbun <> ''),
    account key NOT NULL REFERENCES accounts ON DELETE CASCADE
);
CREATE INDEX holders_by_account ON holders (account);

CREATE TABLE tickets (
    hash    key PRIMARY KEY,
    expires timestamptz
);
CREATE INDEX tickets_by_expiry ON tickets (expires) WHERE expires IS NOT NULL;

CREATE TABLE guards (
    key     key PRIMARY KEY,
    version bigint NOT NULL CHECK (version > 0),
    expires timestamptz,
    value   bytea NOT NULL
);
CREATE INDEX guards_by_expiry ON guards (expires) WHERE expires IS NOT NULL;

-- Values and entries are JSON, kept as bytes because they are hashed and signed.
CREATE TABLE documents (
    kind    label,
    name    label CHECK (name <> ''),
    version bigint NOT NULL CHECK (version > 0),
    value   bytea NOT NULL,
    PRIMARY KEY (kind, name)
);
ALTER TABLE documents ENABLE ROW LEVEL SECURITY;
CREATE POLICY status_only ON documents
    USING (kind IN ('ca', 'partition', 'cross') OR has_table_privilege('documents'::regclass, 'UPDATE'));

CREATE TABLE audit (
    index bigint PRIMARY KEY CHECK (index >= 0),
    entry bytea NOT NULL
);

-- refusal returns 0 if all of a change's preconditions hold, and otherwise the outcome that the first failing one names.
CREATE FUNCTION refusal(checks jsonb) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    s      jsonb;
    k      bytea;
    stored numeric;
BEGIN
    FOR i IN 0 .. coalesce(jsonb_array_length(checks), 0) - 1 LOOP
        s := checks -> i;
        k := decode(s ->> 'key', 'base64');
        CASE s ->> 'op'
        WHEN 'ticket' THEN
            SELECT 1 INTO stored FROM tickets WHERE hash = k;
        WHEN 'account' THEN
            SELECT version INTO stored FROM accounts WHERE key = k;
        WHEN 'holder' THEN
            SELECT 1 INTO stored FROM holders
            WHERE mbun = s ->> 'name' AND NOT s -> 'owners' ? encode(account, 'hex');
        WHEN 'serial' THEN
            SELECT 1 INTO stored FROM certificates WHERE serial = k;
        WHEN 'status' THEN
            SELECT seq INTO stored FROM certificates WHERE serial = k;
        WHEN 'crl' THEN
            SELECT number INTO stored FROM crls WHERE name = s ->> 'name';
        WHEN 'crl-parts' THEN
            SELECT count(*) INTO stored FROM crl_parts WHERE body = s ->> 'body';
        WHEN 'guard' THEN
            SELECT version INTO stored FROM guards WHERE key = k;
        WHEN 'document' THEN
            SELECT version INTO stored FROM documents WHERE kind = s ->> 'kind' AND name = s ->> 'name';
        END CASE;
        IF coalesce(stored, 0) <> coalesce((s -> 'want')::numeric, 0) THEN
            RETURN (s -> 'else')::bigint;
        END IF;
    END LOOP;
    RETURN 0;
END $$;

-- apply makes a change's writes, and returns the heads after them.
CREATE FUNCTION apply(writes jsonb, h heads) RETURNS heads LANGUAGE plpgsql AS $$
DECLARE
    s     jsonb;
    k     bytea;
    data  bytea;
    at    timestamptz;
    was   record;
    names text[];
    one   text;
BEGIN
    h.version := h.version + 1;
    FOR i IN 0 .. coalesce(jsonb_array_length(writes), 0) - 1 LOOP
        s := writes -> i;
        k := decode(s ->> 'key', 'base64');
        data := decode(coalesce(s ->> 'data', ''), 'base64');
        at := to_timestamp((s -> 'at')::bigint);
        CASE s ->> 'op'
        WHEN 'audit' THEN
            INSERT INTO audit VALUES (h.audit_entries, data);
            h.audit_entries := h.audit_entries + 1;
        WHEN 'certificate' THEN
            h.certificates := h.certificates + 1;
            INSERT INTO certificates (place, serial, issuer, partition, not_after, profile, mbun, issued_at, der)
            VALUES (h.certificates, k, coalesce(s ->> 'issuer', ''), coalesce((s -> 'partition')::bigint, 0),
                    to_timestamp((s -> 'not_after')::bigint), coalesce(s ->> 'profile', ''), s ->> 'name', at, data);
        WHEN 'ticket' THEN
            INSERT INTO tickets VALUES (k, at);
        WHEN 'account' THEN
            names := coalesce(array(SELECT jsonb_array_elements_text(s -> 'mbuns')), '{}');
            INSERT INTO accounts VALUES (k, h.version, names, data);
            FOREACH one IN ARRAY names LOOP
                INSERT INTO holders VALUES (one, k);
            END LOOP;
            h.accounts := h.accounts + 1;
        WHEN 'remove-account' THEN
            DELETE FROM accounts WHERE key = k;
            h.accounts := h.accounts - FOUND::integer;
        WHEN 'guard' THEN
            INSERT INTO guards VALUES (k, h.version, at, data)
            ON CONFLICT (key) DO UPDATE SET version = excluded.version, expires = excluded.expires, value = excluded.value;
        WHEN 'remove-guard' THEN
            DELETE FROM guards WHERE key = k;
        WHEN 'status' THEN
            h.status := h.status + 1;
            SELECT issuer, partition, not_after, revoked_at INTO STRICT was FROM certificates WHERE serial = k;
            UPDATE certificates SET revoked_at = at, reason = coalesce((s -> 'reason')::integer, 0), seq = h.status WHERE serial = k;
            INSERT INTO status_log VALUES (h.status, k, was.issuer, was.partition, was.not_after, at, coalesce((s -> 'reason')::integer, 0));
            h.revoked := h.revoked + (at IS NOT NULL)::integer - (was.revoked_at IS NOT NULL)::integer;
        WHEN 'crl' THEN
            DELETE FROM crl_parts WHERE body = (SELECT body FROM crls WHERE name = s ->> 'name');
            INSERT INTO crls VALUES (s ->> 'name', (s -> 'details' -> 'number')::numeric, s ->> 'body', s -> 'details')
            ON CONFLICT (name) DO UPDATE SET number = excluded.number, body = excluded.body, details = excluded.details;
            h.crls := h.crls + 1;
        WHEN 'document' THEN
            INSERT INTO documents VALUES (s ->> 'kind', s ->> 'name', h.version, data)
            ON CONFLICT (kind, name) DO UPDATE SET version = excluded.version, value = excluded.value;
            h.documents := h.documents + 1;
        WHEN 'remove-document' THEN
            DELETE FROM documents WHERE kind = s ->> 'kind' AND name = s ->> 'name';
            h.documents := h.documents + 1;
        END CASE;
    END LOOP;
    RETURN h;
END $$;

-- commit_changes is the one commit point. It takes the lock and commits without waiting for its client in between, so
-- a node that is paused or cut off holds nobody up. An outcome is the change's version, or a refusal below 0.
CREATE PROCEDURE commit_changes(client_format integer, changes jsonb, INOUT outcomes bigint[]) LANGUAGE plpgsql AS $$
DECLARE
    before  heads;
    h       heads;
    change  jsonb;
    outcome bigint;
BEGIN
    SELECT * INTO STRICT before FROM heads FOR UPDATE;
    IF client_format <> (SELECT format FROM appliance) THEN
        RAISE 'the database was upgraded by a newer epassca';
    END IF;
    h := before;
    outcomes := '{}';
    FOR i IN 0 .. jsonb_array_length(changes) - 1 LOOP
        change := changes -> i;
        outcome := refusal(change -> 'checks');
        IF outcome = 0 THEN
            h := apply(change -> 'writes', h);
            outcome := h.version;
        END IF;
        outcomes := outcomes || outcome;
    END LOOP;
    UPDATE heads SET version = h.version, status = h.status, documents = h.documents, crls = h.crls,
        certificates = h.certificates, revoked = h.revoked, accounts = h.accounts, audit_entries = h.audit_entries;
    IF (h.status, h.documents, h.crls) <> (before.status, before.documents, before.crls) THEN
        NOTIFY epassca;
    END IF;
    COMMIT;
END $$;
