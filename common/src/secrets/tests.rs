use std::borrow::Cow;

use proptest::prelude::*;

use super::redact;

/// Each line has its credentials between `«` and `»`.
const WITH_SECRETS: &str = r#"
cannot reach postgres://«u:hunter2»@db:5432/app: refused
http://«TOKEN»@host/ and http://«KEY:»@host/ and redis://«:hunter2»@cache
amqp://«u:p@ss»@mq/vhost, mongodb+srv://«u:p»@a,b/db
postgres://«u:ab/cd+e=»@db/app
postgres://«u:12/cd»@db/app
postgres://«u:a#b?c»@db/app
postgres://«u:p@ss/word»@db/app
postgres://«u:two words»@db/app
postgres://«u:пароль»@[::1]:5432/app
https://«u:p»@host/users/@me?mail=a@b.example
nats://«a:b»@one:4222,nats://«c:d»@two:4222
{"dsn":"postgres:\/\/«u:hunter2»@db\/app"}
dial «root:hunter2»@tcp(db:3306)/app failed
https://«dG9rZW4x/x+y»@host/
http://proxy/?to=postgres%3A%2F%2F«u%3Ahunter2»%40db
https://f/api/run?code=«abc»
dsn=«root:hunter2»@db
«jdbc:oracle:thin:scott/tiger»@db:1521
GET http://h/health?key=«k»&verbose=1&access_token=«abc»&sig=«a%2Fb» gave 500
https://s3/b?X-Amz-Credential=«a/b»&X-Amz-Signature=«0f»&X-Amz-Date=1
POST https://hooks.slack.com/«services/T0/B0/xyz»: 404
host=db user=u password=«hunter2» sslmode=disable
host=db password='«two \' words»' user=u
PGPASSWORD=«a,b;c&d» psql
DB_PASS=«x» MYSQL_PWD=«y» SECRET_KEY_BASE=«z» spring.datasource.password=«w»
Server=db;User Id=u;Password=«two words»;Encrypt=true
Driver=x;PWD={«a;b»};UID=u
token: «abc» was refused
Password : «hunter2»
API key: «abc»
X-Api-Key: «abc»
{"user": "u", "password": "«a \" b»", "apiKey":"«k»", "port": 5432}
{"body":"{\"client_secret\":\"«abc»\"}"}
{'password': b'«x»', :token => "«y»"}
{"auth":{«"password": "a } b", "users": [1]»}, "port": 1}
credentials: [«'u', 'hunter2'»]
secret: «password:» «hunter2»
X-Auth-Token: Bearer «abc»
password="«never closed»
<password>«a b»</password>
Authorization: Bearer «abc» was refused
> authorization: Basic «dTpw»
curl -H 'Authorization: Bearer «abc»' http://h/
{"Authorization": "«Splunk abc»", "Accept": "*/*"}
Proxy-Authorization: «Digest username=u, response=0f»
Cookie: «a=b; session=c»
sent Bearer «abc123def»
the password is «hunter2»
bad password '«swordfish»'
CREATE USER u IDENTIFIED BY '«swordfish»'
check --password «swordfish» --token=«abc» --verbose
Command '['check', '--password', '«two words»']' returned 1
Command '['/usr/bin/mysql', '-uroot', '-p«swordfish»']' returned 1
+ redis-cli -h db -a «swordfish» ping
+ curl -fsS -u «u:p» --user-agent x http://h/
exec:sshpass -p '«a b»' ssh db
refused «eyJhbGciOiJIUzI1NiJ9.eyJzdWIiOiIxIn0.c2ln» and «ghp_0123456789abcdefghij»
qualm-node-key-1:«0123456789abcdef»
"#;

const WITHOUT_SECRETS: &str = r#"
FATAL: password authentication failed for user "app"
Access denied for user 'root'@'localhost' (using password: YES)
http://db:8080/users/@me: HTTP status 503
http://db:8080/find?mail=a@b.example
http://[::1]:80/a@b and https://registry/left-pad@1.3
tcp://db:5432: the connection was refused, so write to ops@example.com
http://auth/token: no answer within 1s
a check is one of pid:1234, tcp://HOST:PORT or exec:PROGRAM ARGS
db=unit:postgresql@16-main
cannot pull redis:7@sha256:0123
check-token: exit status 1
cannot read /etc/passwd: Input/output error
keeping the old key: node.key: line 1 is too short
it needs a key, so pass --key-file node.key
exit code=3
KeyError: 'port'
InvalidTokenError: Signature has expired
token_file=/etc/token password_encryption=md5 max_tokens=5 bypass=1
password= host=db
the bearer token has expired
WWW-Authenticate: Basic realm="db"
dial tcp token-service:8080: timeout
psql -p 5432 -U app
secret::Store failed
"#;

#[test]
fn credentials_go_and_the_rest_stays() {
    let mut wrong = Vec::new();
    for marked in WITH_SECRETS.lines().skip(1) {
        let text = marked.replace(['«', '»'], "");
        let kept: Vec<_> = marked.split(['«', '»']).step_by(2).collect();
        let wanted = kept.join("***");
        for redacted in [redact(&text), redact(&wanted)] {
            if redacted != wanted {
                wrong.push(format!("{marked} gave {redacted}"));
            }
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn text_without_credentials_is_left_alone() {
    let redacted = WITHOUT_SECRETS.lines().map(redact);
    let changed: Vec<_> = redacted
        .filter(|line| matches!(line, Cow::Owned(_)))
        .collect();
    assert!(changed.is_empty(), "{changed:#?}");
}

#[test]
fn colours_and_line_breaks_hide_nothing() {
    assert_eq!(
        redact("\x1b[3mpassword\x1b[0m\x1b[2m=\x1b[0mhunter2 next"),
        "\x1b[3mpassword\x1b[0m\x1b[2m=\x1b[0m*** next"
    );
    assert_eq!(
        redact(
            "bad\n-----BEGIN EC PRIVATE KEY-----\nMHcC\nAQEE\n-----END EC PRIVATE KEY-----\nend"
        ),
        "bad\n-----BEGIN EC PRIVATE KEY-----***-----END EC PRIVATE KEY-----\nend"
    );
    assert_eq!(redact("Cookie: a=b\r\nHost: h"), "Cookie: ***\r\nHost: h");
}

proptest! {
    #![proptest_config(crate::seeded(2_000))]

    #[test]
    fn a_url_keeps_no_part_of_its_password(
        before in "(password=|token: '|[a-z é:/@\"\\\\\x1b\\[]){0,6}",
        password in "Z[Z0-9@/:#?%&=+!$'\",;é]{0,12}Z",
        after in "( password|[a-z é:/\"\\\\\x1b\\[=]){0,8}",
    ) {
        let text = format!("{before} postgres://u:{password}@db/app {after}");
        prop_assume!(!password.contains("://"));
        let redacted = redact(&text);
        prop_assert!(!redacted.contains('Z'), "{redacted}");
    }

    #[test]
    fn any_text_can_be_redacted(
        text in "(password|Authorization|Bearer|--key|mysql|-p|://|/hooks/|PRIVATE KEY-----|[a1 é:/@'\\\\\x1b\\[{=,;<>\n]){0,12}",
    ) {
        let redacted = redact(&text);
        prop_assert!(redacted == text || redacted.contains("***"));
    }
}
