# Makes a CA in old/ with 'openssl ca'. Its serials have a history each.
mkdir -p old/private old/newcerts
cat > old/openssl.cnf <<'END'
[ca]
default_ca = old
[old]
database = old/index.txt
serial = old/serial
crlnumber = old/crlnumber
new_certs_dir = old/newcerts
certificate = old/ca.pem
private_key = old/private/ca.key
default_md = sha256
default_days = 300
default_crl_days = 30
policy = any
[any]
commonName = supplied
[leaf]
crlDistributionPoints = URI:http://old.example/ca.crl
authorityInfoAccess = OCSP;URI:http://old.example/ocsp
[req]
distinguished_name = any
# T61String, where epassca would write UTF8String.
string_mask = default
[root]
basicConstraints = critical,CA:TRUE
keyUsage = keyCertSign,cRLSign
subjectKeyIdentifier = 0102
END
: > old/index.txt
echo 00 > old/serial
echo 7A0000000000000000000000000000000000FF > old/crlnumber
openssl req -config old/openssl.cnf -x509 -extensions root -sha1 -set_serial 1 -days 7000 -utf8 -subj '/O=Société/CN=Old CA' \
  -newkey rsa:2048 -nodes -keyout old/private/ca.key -out old/ca.pem
ca() { openssl ca -config old/openssl.cnf -batch "$@"; }
issue() {
  n=$1; shift
  openssl req -new -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout $n.key -subj /CN=$n.example -out $n.csr
  ca -in $n.csr -out $n.pem "$@"
}
issue 00
issue 01 -extensions leaf
issue 02 -extensions leaf -enddate 20600101000000Z
issue 03 -md sha1
issue 04
issue 05 -startdate 200101000000Z -enddate 210101000000Z
issue 06
issue 07
echo F000000000000000000000000000000000000001 > old/serial
issue long
ca -revoke 02.pem -crl_compromise 20200101000000Z
ca -revoke 04.pem -crl_hold holdInstructionReject
ca -revoke 06.pem -crl_reason superseded
ca -updatedb
ca -gencrl -out old/crl.pem
rm old/newcerts/06.pem old/newcerts/07.pem
