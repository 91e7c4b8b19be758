import java.io.FileInputStream;
import java.security.cert.*;
import java.util.*;

/**
 * Validates a path with Java's PKIX validator, which fetches status itself.
 * Arguments: ocsp or crl, the policy to require or "-", the anchor, then the path from the end entity up.
 */
public class Judge {
    public static void main(String[] args) throws Exception {
        CertificateFactory factory = CertificateFactory.getInstance("X.509");
        List<X509Certificate> certs = new ArrayList<>();
        for (String file : Arrays.copyOfRange(args, 2, args.length)) {
            try (FileInputStream in = new FileInputStream(file)) {
                certs.add((X509Certificate) factory.generateCertificate(in));
            }
        }
        PKIXParameters parameters = new PKIXParameters(Set.of(new TrustAnchor(certs.remove(0), null)));
        CertPathValidator validator = CertPathValidator.getInstance("PKIX");
        PKIXRevocationChecker checker = (PKIXRevocationChecker) validator.getRevocationChecker();
        Set<PKIXRevocationChecker.Option> options = EnumSet.of(PKIXRevocationChecker.Option.NO_FALLBACK);
        if (args[0].equals("crl")) {
            options.add(PKIXRevocationChecker.Option.PREFER_CRLS);
        }
        checker.setOptions(options);
        parameters.addCertPathChecker(checker);
        if (!args[1].equals("-")) {
            parameters.setInitialPolicies(Set.of(args[1]));
            parameters.setExplicitPolicyRequired(true);
        }
        try {
            validator.validate(factory.generateCertPath(certs), parameters);
            System.out.println("valid");
        } catch (CertPathValidatorException e) {
            System.out.println(e.getReason() + " at " + e.getIndex() + ": " + e.getMessage());
        }
    }
}
