/* Passes packets through one libsrtp session.
 *
 * Usage: filter protect|unprotect SUITE KEY_AND_SALT_IN_HEX
 * Each line of input is an RTP or RTCP packet in hex. Each line of output is the result, or "refused". */

#include <stdio.h>
#include <string.h>

#include <srtp2/srtp.h>

enum { MAX_PACKET = 1500 };

static const char DIGITS[] = "0123456789abcdef";

static int unhex(const char *text, unsigned char *out, int room) {
    int length = (int)(strspn(text, DIGITS) / 2);
    if (length > room) length = room;
    for (int i = 0; i < length; i++)
        out[i] = (unsigned char)((strchr(DIGITS, text[2 * i]) - DIGITS) << 4 | (strchr(DIGITS, text[2 * i + 1]) - DIGITS));
    return length;
}

static int fail(const char *cause) {
    fprintf(stderr, "%s\n", cause);
    return 1;
}

int main(int argc, char **argv) {
    if (argc != 4) return fail("usage: filter protect|unprotect SUITE KEY_AND_SALT_IN_HEX");
    int protecting = strcmp(argv[1], "protect") == 0;

    srtp_policy_t policy = {0};
    if (strcmp(argv[2], "AES_CM_128_HMAC_SHA1_80") == 0)
        srtp_crypto_policy_set_aes_cm_128_hmac_sha1_80(&policy.rtp);
    else if (strcmp(argv[2], "AEAD_AES_128_GCM") == 0)
        srtp_crypto_policy_set_aes_gcm_128_16_auth(&policy.rtp);
    else
        return fail("unknown suite");
    policy.rtcp = policy.rtp;
    policy.ssrc.type = protecting ? ssrc_any_outbound : ssrc_any_inbound;

    unsigned char key[SRTP_MAX_KEY_LEN] = {0};
    if (unhex(argv[3], key, sizeof key) != policy.rtp.cipher_key_len) return fail("wrong length of key and salt");
    policy.key = key;

    srtp_t session;
    if (srtp_init() || srtp_create(&session, &policy)) return fail("libsrtp cannot start a session");

    char line[2 * MAX_PACKET + 2];
    _Alignas(4) unsigned char packet[MAX_PACKET + SRTP_MAX_TRAILER_LEN + 4] = {0};
    while (fgets(line, sizeof line, stdin)) {
        int length = unhex(line, packet, MAX_PACKET);
        int is_rtcp = packet[1] >= 192 && packet[1] <= 223;
        srtp_err_status_t status = protecting ? (is_rtcp ? srtp_protect_rtcp : srtp_protect)(session, packet, &length)
                                              : (is_rtcp ? srtp_unprotect_rtcp : srtp_unprotect)(session, packet, &length);
        if (status != srtp_err_status_ok) {
            puts("refused");
            continue;
        }
        for (int i = 0; i < length; i++) {
            putchar(DIGITS[packet[i] >> 4]);
            putchar(DIGITS[packet[i] & 15]);
        }
        putchar('\n');
    }
    return 0;
}
